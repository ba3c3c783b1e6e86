"""Reads a config file, however it was saved."""

import os
import re
import tomllib
from collections.abc import Callable
from pathlib import Path

from fom.base.credential import Credential
from fom.base.errors import UserError
from fom.base.text import read_text
from fom.base.timings import Timings
from fom.base.units import parse_duration, parse_size
from fom.config.model import (
    CONFIG_FILE,
    DEFAULT_DATA,
    DEFAULT_FOLDER,
    DEFAULT_PORT,
    Config,
    ExistingEtcd,
    Limits,
    Member,
)
from fom.config.rules import check_disks, check_limits, check_members, check_timings
from fom.config.table import TomlTable, parse_flag
from fom.config.values import parse_address, parse_name, parse_port
from fom.machine.network import Address

FORMAT = 1
ETCD_PORT = 2379
MAX_KEY_PARTS = 8  # tomllib's memory grows with the square of a dotted key's length
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_LONG_KEY = re.compile(rf"(?:^|[\[{{,])(?:[ \t]*+{_KEY_PART}[ \t]*+\.){{{MAX_KEY_PARTS}}}", re.M)

_TOP_KEYS = ("format", "cluster_id", "encrypt", "data", "hook")
_TABLES = ("timings", "limits", "store", "nodes")
_NODE_KEYS = Member.__struct_fields__[1:]
_STORE_KEYS = ("sqlite", "etcd", "ca", "certificate", "key")
# What pasting from a web page or a word processor leaves behind.
ODD_SPACES = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": ""})


def find_config(path: Path | None) -> Path:
    """The given file, else $GOLDRUSH_CONFIG, else the default. A folder stands for its config."""
    if path is None:
        path = Path(os.environ.get("GOLDRUSH_CONFIG") or DEFAULT_FOLDER / CONFIG_FILE)
    if os.path.isdir(path):
        path /= CONFIG_FILE
    return path.absolute()


def load_config(path: Path | None) -> Config:
    path = find_config(path)
    try:
        path.stat()
    except FileNotFoundError:
        raise UserError(
            f"there is no config at {path}; give --config or set GOLDRUSH_CONFIG, "
            "or make one with `goldrush init`"
        ) from None
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}; check the path") from None
    text = read_text(path)
    try:
        return parse_config(text, path.parent)
    except UserError as error:
        raise UserError(f"{path}: {error}") from None


def parse_config(text: str, folder: Path) -> Config:
    """Relative paths in the text count from `folder`."""

    def parse_path(value: str) -> Path:
        if not value:
            raise UserError("it is empty; give a path")
        return Path(os.path.normpath(folder / os.path.expanduser(value)))

    raw = _parse_toml(text.translate(ODD_SPACES))
    if isinstance(version := raw.get("format"), int) and version > FORMAT:
        raise UserError(f"format {version} is newer than this program's {FORMAT}; upgrade goldrush")
    top = TomlTable(raw, "", _TOP_KEYS + _TABLES)
    nodes = top.table("nodes", None)
    if "data" in top.names() and not top.each("data", parse_path):
        raise UserError("data is an empty list; give a path")
    data, *more_data = top.each("data", parse_path) or (DEFAULT_DATA,)
    check_disks([data, *more_data])
    config = Config(
        cluster_id=top.require("cluster_id", parse_name),
        members=tuple(_member(nodes, name) for name in nodes.names()),
        timings=read_timings(top.table("timings", Timings.__struct_fields__)),
        limits=read_limits(top.table("limits", Limits.__struct_fields__)),
        encrypt=top.get("encrypt", parse_flag, True),
        hook=top.get("hook", str, "") or None,
        data=data,
        more_data=tuple(more_data),
        store=_store(top.table("store", _STORE_KEYS), parse_path),
        folder=folder,
    )
    check_members(config.members, own_etcd=config.store is None)
    return config


def read_timings(table: TomlTable) -> Timings:
    timings = Timings(**{key: table.require(key, parse_duration) for key in table.names()})
    check_timings(timings)
    return timings


def read_limits(table: TomlTable) -> Limits:
    limits = Limits(**{key: table.require(key, parse_size) for key in table.names()})
    check_limits(limits)
    return limits


def parse_endpoint(text: str) -> Address:
    if text.lower().startswith("http://"):
        raise UserError(f"{text[:100]!r} is not TLS; give an https:// endpoint")
    return parse_address(text.lower().removeprefix("https://").rstrip("/"), ETCD_PORT)


def _parse_toml(text: str) -> dict[str, object]:
    for number, line in enumerate(text.split("\n"), 1):
        if not line.lstrip().startswith("#") and _LONG_KEY.search(line):
            raise UserError(
                f"line {number} has a key of over {MAX_KEY_PARTS} dotted parts; "
                "check that it is the right file"
            )
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise UserError("values are nested too deeply; check that it is the right file") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1].strip()
        if "overwrite" in str(error) or "twice" in str(error):
            fix = "give each key and table once"
        else:
            fix = 'write key = "value", in straight quotes'
        raise UserError(f"{error} in {line[:100]!r}; {fix}") from None


def _member(nodes: TomlTable, written: str) -> Member:
    name = parse_name(written)
    node = nodes.table(written, _NODE_KEYS)
    return Member(
        name=name,
        address=node.require("address", lambda text: parse_address(text, DEFAULT_PORT)),
        zone=node.get("zone", str.lower, ""),
        witness=node.get("witness", parse_flag, False),
        voter=node.get("voter", parse_flag, True),
        etcd_client_port=node.get("etcd_client_port", parse_port, 0),
        etcd_peer_port=node.get("etcd_peer_port", parse_port, 0),
        metrics_port=node.get("metrics_port", parse_port, None),
    )


def _store(store: TomlTable, parse_path: Callable[[str], Path]) -> ExistingEtcd | Path | None:
    if not store.names():
        return None
    if store.names() == ["sqlite"]:
        return store.require("sqlite", parse_path)
    endpoints = store.each("etcd", parse_endpoint)
    if "sqlite" in store.names() or not endpoints:
        raise UserError("[store] is neither; give sqlite alone, or etcd, ca, certificate and key")
    paths = (store.require(key, parse_path) for key in ("ca", "certificate", "key"))
    return ExistingEtcd(endpoints, Credential(*paths))
