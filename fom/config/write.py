"""Writes a config as the text that `load` reads."""

import dataclasses
import json
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec

from fom.base.errors import UserError
from fom.base.units import format_size
from fom.config.load import FORMAT, parse_config
from fom.config.model import Config, ExistingEtcd, Member

# A node's table, less the blank lines and comments that lead up to the next one.
_NODE_TABLE = re.compile(r"^\s*\[nodes\..*(\n(\s*#.*\n)*\s*[^\s\[#].*)*\n?", re.MULTILINE)


def render_config(config: Config) -> str:
    def path(value: Path) -> str:
        # Relative where it can be, so that the folder can be moved.
        inside = value.is_relative_to(config.folder)
        return str(value.relative_to(config.folder) if inside else value)

    lines = [
        "# A Goldrush cluster. Its credentials are the files beside this one.",
        _line("format", FORMAT),
        _line("cluster_id", config.cluster_id),
        _line("encrypt", config.encrypt),
        _line("data", path(config.data)),
    ]
    if config.hook is not None:
        lines.append(_line("hook", config.hook))
    lines += ["", "[timings]", *_settings(config.timings, _duration)]
    lines += ["", "[limits]", *_settings(config.limits, format_size)]
    if isinstance(config.store, ExistingEtcd):
        lines += ["", "[store]", _line("etcd", [str(each) for each in config.store.endpoints])]
        lines += [_line(key, path(file)) for key, file in vars(config.store.credential).items()]
    elif config.store is not None:
        lines += ["", "[store]", _line("sqlite", path(config.store))]
    for member in config.members:
        lines += ["", *render_member(member)]
    return "\n".join(lines) + "\n"


def with_members(text: str, folder: Path, members: Sequence[Member]) -> str:
    """The config in `text` with other nodes. The rest stays as its author wrote it, if it can."""
    wanted = dataclasses.replace(parse_config(text, folder), members=tuple(members))
    lines = [_NODE_TABLE.sub("", text.replace("\r\n", "\n")).rstrip()]
    for member in members:
        lines += ["", *render_member(member)]
    edited = "\n".join(lines) + "\n"
    with suppress(UserError):
        if parse_config(edited, folder) == wanted:
            return edited
    return render_config(wanted)


def render_member(member: Member) -> list[str]:
    title = f'"{member.name}"' if "." in member.name else member.name
    lines = [f"[nodes.{title}]", _line("address", str(member.address))]
    for field in msgspec.structs.fields(Member):
        value = getattr(member, field.name)
        if not field.required and value != field.default:
            lines.append(_line(field.name, value))
    return lines


def _settings(values: msgspec.Struct, spell: Callable[[Any], str]) -> list[str]:
    """Every key, with those at their default commented out."""
    lines = []
    for field in msgspec.structs.fields(values):
        value = getattr(values, field.name)
        lines.append(("# " if value == field.default else "") + _line(field.name, spell(value)))
    return lines


def _duration(seconds: float) -> str:
    return f"{seconds:.9f}".rstrip("0").removesuffix(".") + "s"


def _line(key: str, value: object) -> str:
    # JSON spells strings, numbers, flags and lists as TOML does, but for DEL.
    return f"{key} = " + json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
