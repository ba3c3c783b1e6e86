"""Turns `primary`, `mirror`, `master` and `leader` into the host that has the role just now."""

from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, TypeVar

import msgspec

from fom.base.errors import UserError
from goldrush.lab import hosts, network, processes
from goldrush.lab.layout import ADMIN_HOST, VOLUME, Lab

if TYPE_CHECKING:
    from fom.store.etcd.gateway import Gateway

T = TypeVar("T")

ROLES = ("primary", "mirror", "master", "leader")


class LabCopy(msgspec.Struct):
    node: str
    in_sync: bool


class LabVolume(msgspec.Struct):
    name: str
    primary: str | None
    copies: list[LabCopy]


class LabStatus(msgspec.Struct):
    """The part of `goldrush status --json` that the lab reads."""

    master: str | None
    volumes: list[LabVolume]

    @property
    def shared(self) -> LabVolume | None:
        return next((volume for volume in self.volumes if volume.name == VOLUME), None)


def status(lab: Lab) -> LabStatus:
    done = hosts.administer(lab, "status", "--json")
    try:
        return msgspec.json.decode(done.stdout, type=LabStatus)
    except msgspec.DecodeError:
        raise UserError(f"the lab gives no status: {hosts.last_line(done.stderr)}") from None


def resolve(lab: Lab, host: str) -> str:
    name = host.strip().lower()
    if name in lab.hosts:
        return name
    if name not in ROLES:
        raise UserError(f"the lab has no host {host!r}; use {', '.join([*lab.hosts, *ROLES])}")
    if not processes.find(lab, lab.nodes):
        raise UserError(f"no node of {lab.folder} is running; start them with `goldrush lab up`")
    found = _leader(lab) if name == "leader" else _holder(status(lab), name)
    if found is None:
        raise UserError(f"the lab has no {name} just now; name a host, such as {lab.nodes[0]}")
    return found


def move_leader(lab: Lab, host: str) -> None:
    from fom.store.etcd import cluster

    members, target = lab.config.members, lab.config.member(host)
    _ask_etcd(lab, lambda gateway: cluster.move_leader(gateway, members, target))


def _holder(now: LabStatus, role: str) -> str | None:
    if role == "master":
        return now.master
    if now.shared is None:
        return None
    if role == "primary":
        return now.shared.primary
    in_sync_first = sorted(now.shared.copies, key=lambda copy: not copy.in_sync)
    return next((copy.node for copy in in_sync_first if copy.node != now.shared.primary), None)


def _leader(lab: Lab) -> str:
    from fom.store.etcd import cluster

    return _ask_etcd(lab, lambda gateway: cluster.leader(gateway, lab.config.members)).name


def _ask_etcd(lab: Lab, ask: "Callable[[Gateway], Awaitable[T]]") -> T:
    import trio

    from fom.store.interface import StoreUnavailable
    from fom.store.open import open_gateway

    if not lab.cables:
        raise UserError("a plain lab has no etcd, and so no leader; use `goldrush lab up --cables`")

    async def main() -> T:
        with open_gateway(lab.config, lab.nodes[0]) as gateway:
            return await ask(gateway)

    try:
        return network.call_on(lab, ADMIN_HOST, lambda: trio.run(main))
    except StoreUnavailable as error:
        raise UserError(f"{error}; restore a majority of the nodes") from None
