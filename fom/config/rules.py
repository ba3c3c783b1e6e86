"""The rules that a config's values must keep among themselves."""

from collections.abc import Sequence
from pathlib import Path

from fom.base.errors import UserError
from fom.base.timings import Timings
from fom.base.units import format_size
from fom.config.model import MAX_DISKS, MAX_NODES, Limits, Member
from fom.machine.network import Address

MIN_LIMITS = Limits(cache=1 << 20, journal=8 << 20, overlay=4 << 20)
MAX_LIMIT = 1 << 40
MAX_WAIT = 60.0
MAX_DISK_PATH = 1024


def check_timings(timings: Timings) -> None:
    beat, failure, lease = timings.heartbeat, timings.failure, timings.lease
    for key in ("heartbeat", "failure", "lease"):
        if getattr(timings, key) > MAX_WAIT:
            raise UserError(
                f"timings.{key} = {getattr(timings, key):g}s would hold every call that long in a "
                f'failover; set it to at most {MAX_WAIT:g}s, with a unit, like "600ms"'
            )
    for key, least, rule, harm in (
        ("heartbeat", 0.01, "10 ms", "heartbeats would keep the nodes busy"),
        ("failure", 3 * beat, "three heartbeats", "one late heartbeat would cause a failover"),
        ("lease", 2 * beat, "two heartbeats", "a lease would end before it could be renewed"),
        ("session", failure + lease, "failure + lease", "a failover would cost mounts their locks"),
        ("remirror", failure, "failure", "copies would be rebuilt before their node is missed"),
        ("disk", failure, "failure", "a busy disk would be taken out of service"),
    ):
        value = getattr(timings, key)
        if value < round(least, 9):
            raise UserError(
                f"timings.{key} = {value:g}s is less than {rule}, so {harm}; "
                f"set it to at least {least:g}s"
            )


def check_limits(limits: Limits) -> None:
    for key in Limits.__struct_fields__:
        value, least = getattr(limits, key), getattr(MIN_LIMITS, key)
        if not least <= value <= MAX_LIMIT:
            raise UserError(
                f"limits.{key} = {format_size(value)} is out of range; "
                f"give {format_size(least)} to {format_size(MAX_LIMIT)}"
            )


def check_disks(paths: Sequence[Path]) -> None:
    if len(paths) > MAX_DISKS:
        raise UserError(f"a node would have {len(paths)} disks; the limit is {MAX_DISKS}")
    for index, path in enumerate(paths[1:], 1):
        if not path.is_absolute() or len(str(path)) > MAX_DISK_PATH or not str(path).isprintable():
            raise UserError(
                f"{str(path)[:100]!r} cannot name a disk; give an absolute path of at most "
                f"{MAX_DISK_PATH} characters"
            )
        if path in paths[:index]:
            raise UserError(f"{path} is one of the node's disks already; give each disk once")


def check_members(members: Sequence[Member], *, own_etcd: bool) -> None:
    if not members:
        raise UserError('there is no node; add a table [nodes.NAME] with address = "HOST"')
    if len(members) > MAX_NODES:
        raise UserError(f"there are {len(members)} nodes; the limit is {MAX_NODES}")
    if all(member.witness for member in members):
        raise UserError("every node is a witness, so none could hold a volume; add a server")
    if own_etcd and not any(member.voter for member in members):
        raise UserError("no node is a voter, so none would run etcd; set voter = true on three")
    names: set[str] = set()
    taken: dict[Address, str] = {}
    for member in members:
        if member.name in names:
            raise UserError(f"two nodes are called {member.name}; give each its own name")
        names.add(member.name)
        for key, address in _listeners(member, own_etcd).items():
            use = f"nodes.{member.name}.{key}"
            if address.port > 65535:
                raise UserError(f"{use} would be {address.port}; set it to a port below 65536")
            if taken.setdefault(address, use) != use:
                raise UserError(f"{taken[address]} and {use} are both {address}; change one port")


def _listeners(member: Member, own_etcd: bool) -> dict[str, Address]:
    listeners = {"address": member.address}
    if own_etcd and member.voter:
        listeners |= {"etcd_client_port": member.etcd_client, "etcd_peer_port": member.etcd_peer}
    if member.metrics_port is not None:
        listeners["metrics_port"] = Address(member.address.host, member.metrics_port)
    return listeners
