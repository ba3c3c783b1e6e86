"""Writes a config as the text that `load` reads."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import msgspec

from fom.config.load import FORMAT
from fom.config.model import Config, ExistingEtcd, Member
from fom.units import format_size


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
