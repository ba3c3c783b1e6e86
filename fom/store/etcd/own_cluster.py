"""The etcd cluster that the voters run themselves, as one node takes part in it."""

import dataclasses
from pathlib import Path

import msgspec
import trio
from msgspec.structs import replace

from fom.base.files import make_folder, replace_file
from fom.config import Config, Member
from fom.machine.network import Address
from fom.store.etcd.gateway import Gateway
from fom.store.etcd.member import OwnMember
from fom.store.etcd.store import EtcdStore
from fom.store.health import MemberHealth


class MemberChanges(msgspec.Struct, frozen=True):
    """How the cluster's nodes differ from the config's. A node needs this before it has a store."""

    added: tuple[Member, ...] = ()
    removed: tuple[str, ...] = ()


class OwnEtcdStore(EtcdStore):
    """Also runs this node's member, if it has one, and can leave one etcd cluster for a new one."""

    def __init__(self, config: Config, node: str, gateway: Gateway) -> None:
        super().__init__(gateway, config.cluster_id, node)
        self._config = config
        self.health = MemberHealth()  # of whichever member runs
        self._node = node
        self._changes = _read_changes(config, node)
        self.own_member = self._new_member(self._changes)
        self._running = trio.CancelScope()
        self._folder_in_use = trio.StrictFIFOLock()
        if self.own_member is not None:
            self.own_member.check()

    async def run(self) -> None:
        while True:
            async with self._folder_in_use:
                with self._running:
                    await (self.own_member.run() if self.own_member else trio.sleep_forever())
                self._running = trio.CancelScope()

    async def remember(self, changes: MemberChanges) -> None:
        if changes != self._changes:
            path = _changes_file(self._config, self._node)
            await trio.to_thread.run_sync(make_folder, path.parent)
            await trio.to_thread.run_sync(replace_file, path, msgspec.json.encode(changes))
            self._changes = changes

    async def refound(self, generation: int, changes: MemberChanges) -> None:
        """Set the old member's data aside, and found an empty etcd with the remaining voters."""
        successor = self._new_member(changes)
        self._running.cancel()
        async with self._folder_in_use:
            await self.remember(changes)
            self.gateway.endpoints = endpoints_of(_changed(self._config, changes), self._node)
            self.own_member = successor
            if successor is not None:
                await trio.to_thread.run_sync(successor.prepare_founding, generation)

    def _new_member(self, changes: MemberChanges) -> OwnMember | None:
        config, own = _changed(self._config, changes), self._config.member(self._node)
        # A recovery may have made this node a voter, if none survived.
        if own.voter or any(each.voter for each in config.members if each.name == own.name):
            member = OwnMember(config, replace(own, voter=True), self.gateway)
            member.health = self.health
            self.health.set("is starting")
            return member
        return None


def present_config(config: Config, node: str) -> Config:
    """Return the config with the nodes that the cluster had when this node last heard from it."""
    return _changed(config, _read_changes(config, node))


def endpoints_of(config: Config, node: str) -> list[Address]:
    nearest_first = sorted(config.members, key=lambda member: member.name != node)
    return [member.etcd_client for member in nearest_first if member.voter]


def _changed(config: Config, changes: MemberChanges) -> Config:
    everyone = {member.name: member for member in (*config.members, *changes.added)}
    members = tuple(each for each in everyone.values() if each.name not in changes.removed)
    has_voter = any(member.voter for member in members)
    return dataclasses.replace(config, members=members) if has_voter else config


def _read_changes(config: Config, node: str) -> MemberChanges:
    try:
        return msgspec.json.decode(_changes_file(config, node).read_bytes(), type=MemberChanges)
    except (OSError, msgspec.DecodeError):
        return MemberChanges()


def _changes_file(config: Config, node: str) -> Path:
    return config.data_dir(node) / "members"
