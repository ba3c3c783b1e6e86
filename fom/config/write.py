"""Writes a config as the text that `load` reads, and edits one without losing its comments."""

import dataclasses
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import InlineTable, Table, Whitespace

from fom.base.errors import UserError
from fom.base.units import format_size
from fom.config.load import FORMAT, ODD_SPACES, parse_config
from fom.config.model import Config, ExistingEtcd, Member


def render_config(config: Config) -> str:
    def path(value: Path) -> str:
        # A path is relative where it can be, so that the bundle can be moved.
        inside = value.is_relative_to(config.folder)
        return str(value.relative_to(config.folder) if inside else value)

    document = tomlkit.document()
    document.add(
        tomlkit.comment("A Goldrush cluster. Its credentials are the files beside this one.")
    )
    document.update(
        format=FORMAT, cluster_id=config.cluster_id, encrypt=config.encrypt, data=path(config.data)
    )
    if config.more_data:
        document["data"] = [path(each) for each in (config.data, *config.more_data)]
    if config.hook is not None:
        document["hook"] = config.hook
    document["timings"] = _settings(config.timings, _duration)
    document["limits"] = _settings(config.limits, format_size)
    if isinstance(config.store, ExistingEtcd):
        files = {key: path(file) for key, file in vars(config.store.credential).items()}
        document["store"] = {"etcd": [str(each) for each in config.store.endpoints], **files}
    elif config.store is not None:
        document["store"] = {"sqlite": path(config.store)}
    document["nodes"] = {member.name: _keys_of(member) for member in config.members}
    return document.as_string()


def with_members(text: str, folder: Path, members: Sequence[Member]) -> str:
    """Return the config in `text` with these nodes. Only what differs is rewritten.

    Comments stay, except those among the keys of a node that is removed.
    """
    text = text.replace("\r\n", "\n").translate(ODD_SPACES).rstrip("\n") + "\n"
    before = parse_config(text, folder)
    wanted = dataclasses.replace(before, members=tuple(members))
    with suppress(UserError, TOMLKitError):
        edited = _edit_nodes(text, before.members, members)
        after = parse_config(edited, folder)
        same_nodes = set(after.members) == set(members)
        if same_nodes and dataclasses.replace(after, members=wanted.members) == wanted:
            return edited
    # The nodes are written in a form that cannot be edited, so keep the old text as a comment.
    old = "".join(f"# {line}".rstrip() + "\n" for line in text.split("\n")[:-1])
    return f"{render_config(wanted)}\n# This file was written anew. It used to be:\n{old}"


def _edit_nodes(text: str, before: Sequence[Member], members: Sequence[Member]) -> str:
    old, new = {each.name: each for each in before}, {each.name: each for each in members}
    document = tomlkit.parse(text)
    nodes = document[_as_written(document, "nodes")]
    assert isinstance(nodes, dict)
    for name, member in new.items():
        if name in old:
            _edit_node(nodes[_as_written(nodes, name)], old[name], member)
    added = {name: _keys_of(member) for name, member in new.items() if name not in old}
    removed = [_as_written(nodes, name) for name in old if name not in new]
    if isinstance(nodes, InlineTable):
        nodes.update(added)
        for name in removed:
            del nodes[name]
        return document.as_string()
    for key, part in document.body:  # other tables may stand between those of the nodes
        if key is not None and key.key.lower() == "nodes" and isinstance(part, Table):
            _remove_nodes(part, removed)
    rest = document.as_string().rstrip("\n") + "\n"
    return rest + "\n" + tomlkit.dumps({_as_written(document, "nodes"): added}) if added else rest


def _edit_node(table: dict[str, object], old: Member, new: Member) -> None:
    was, wanted = _keys_of(old), _keys_of(new)
    for key in was.keys() - wanted.keys():
        del table[_as_written(table, key)]
    for key, value in wanted.items():
        if was.get(key) != value:
            table[_as_written(table, key)] = value


def _remove_nodes(nodes: Table, names: Sequence[str]) -> None:
    """Remove tables, but not the comments after their last key, which introduce the next table."""
    body = nodes.value.body
    for index, (key, node) in enumerate(body):
        if key is not None and key.key in names:
            items = node.value.body if isinstance(node, Table) else []
            last_key = max((n for n, (name, _) in enumerate(items) if name), default=-1)
            following = "".join(item.as_string() for _, item in items[last_key + 1 :])
            body[index] = (None, Whitespace(following.lstrip("\n")))


def _as_written(table: dict[str, Any], key: str) -> str:
    """Find a key in the operator's spelling, in which case and hyphens are free."""
    for written in table:
        if key in (written.strip().lower(), written.strip().lower().replace("-", "_")):
            return written
    return key


def _keys_of(member: Member) -> dict[str, object]:
    keys: dict[str, object] = {"address": str(member.address)}
    for field in msgspec.structs.fields(Member):
        if not field.required and (value := getattr(member, field.name)) != field.default:
            keys[field.name] = value
    return keys


def _settings(values: msgspec.Struct, spell: Callable[[Any], str]) -> Table:
    """List every key, with those at their default commented out."""
    table = tomlkit.table()
    for field in msgspec.structs.fields(values):
        value = getattr(values, field.name)
        if value == field.default:
            table.add(tomlkit.comment(tomlkit.dumps({field.name: spell(value)}).strip()))
        else:
            table[field.name] = spell(value)
    return table


def _duration(seconds: float) -> str:
    return f"{seconds:.9f}".rstrip("0").removesuffix(".") + "s"
