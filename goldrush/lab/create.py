"""Writes a lab's config and credentials, or changes those of a used one."""

import dataclasses
import os
import secrets
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import msgspec

from fom.base.errors import UserError
from fom.base.files import replace_file
from fom.base.identity import Role
from fom.base.timings import Timings
from fom.config import Config, Limits, Member
from fom.config.layout import with_voters
from fom.config.load import read_limits, read_timings
from fom.config.table import TomlTable
from fom.config.write import render_config
from fom.machine.network import Address
from goldrush.lab import disks
from goldrush.lab.layout import ADMIN_HOST, MAX_NODES, Lab
from goldrush.lab.network import SUBNET

DEFAULT_NODES = 3
PORT = 17440  # not the default, which a real node on this machine may hold for every address
METRICS_PORT = PORT + 3


class Wishes(NamedTuple):
    """What is not asked for stays as it is in a used lab."""

    nodes: int | None = None
    cables: bool = False
    no_encrypt: bool = False
    settings: Sequence[str] = ()
    disks: int | None = None  # the size of each node's own disk
    mount_options: Mapping[str, str] = {}  # by host


def plan(lab: Lab, wishes: Wishes) -> Config:
    """The config that the lab should have. Nothing is written."""
    config = _used(lab, wishes) if lab.exists else _new(lab, wishes)
    timings: dict[str, object] = msgspec.structs.asdict(config.timings)
    limits: dict[str, object] = msgspec.structs.asdict(config.limits)
    for setting in wishes.settings:
        key, equals, value = setting.partition("=")
        if not equals:
            raise UserError(f"--set {setting!r} has no value; write it like session=5s")
        key = key.strip().lower().removeprefix("timings.").removeprefix("limits.")
        TomlTable({key: value}, "", [*timings, *limits])  # names a misspelt key
        (limits if key in limits else timings)[key] = value
    return dataclasses.replace(
        config,
        encrypt=config.encrypt and not wishes.no_encrypt,
        timings=read_timings(TomlTable(timings, "timings.", Timings.__struct_fields__)),
        limits=read_limits(TomlTable(limits, "limits.", Limits.__struct_fields__)),
    )


def write(lab: Lab, config: Config) -> None:
    """The config comes last: a lab that has one is whole."""
    if not lab.exists:
        from fom.pki.bundles import Issuer, new_identity

        issuer = Issuer.create(config.folder, config.cluster_id)
        identities = [new_identity(member.name, Role.NODE) for member in config.members]
        identities += [new_identity(ADMIN_HOST, Role.ADMIN), new_identity("mount", Role.MOUNT)]
        for identity in identities:
            issuer.write_credential(config, identity, config.folder)
            issuer.record(identity)
    replace_file(lab.config_path, render_config(config).encode())


def _new(lab: Lab, wishes: Wishes) -> Config:
    count = DEFAULT_NODES if wishes.nodes is None else wishes.nodes
    if not 1 <= count <= MAX_NODES:
        raise UserError(f"--nodes {count} is out of range; give 1 to {MAX_NODES}")
    # Each plain lab has loopback addresses of its own, so that labs never race for ports.
    subnet = f"127.{1 + secrets.randbelow(254)}.{secrets.randbelow(256)}"
    members = [
        Member(
            f"n{n}",
            Address(f"{SUBNET if wishes.cables else subnet}.{n}", PORT),
            metrics_port=METRICS_PORT,
        )
        for n in range(1, count + 1)
    ]
    names = ["a", "b", *(member.name for member in members)]
    for name in names if wishes.disks is None else [*names, "disks"]:
        path = lab.folder / name
        if os.path.lexists(path) and (not path.is_dir() or any(path.iterdir())):
            raise UserError(f"{path} exists and is not a lab's; give a new or empty folder")
    return Config(
        cluster_id=secrets.token_hex(8),
        members=with_voters(members),
        data=lab.folder,
        store=None if wishes.cables else lab.folder / "store" / "records.db",
        folder=lab.config_path.parent,
    )


def _used(lab: Lab, wishes: Wishes) -> Config:
    if wishes.disks is not None and not any(disks.exists(lab, node) for node in lab.nodes):
        raise UserError(f"{lab.folder} holds a lab with no disks; give --disks a new folder")
    if wishes.cables and not lab.cables:
        raise UserError(f"{lab.folder} holds a plain lab; give --cables a new folder")
    if wishes.nodes not in (None, len(lab.nodes)):
        raise UserError(
            f"{lab.folder} holds a lab of {len(lab.nodes)} nodes; leave --nodes out, "
            "or give a new folder"
        )
    return lab.config
