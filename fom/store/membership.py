"""Keeps the cluster's own etcd in step with its nodes. With any other store these do nothing."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Protocol, runtime_checkable

import trio

from fom.config import Config, Member
from fom.store.etcd import cluster
from fom.store.etcd.gateway import Gateway
from fom.store.etcd.http import Rejected
from fom.store.etcd.member import revoked_file
from fom.store.etcd.own_cluster import MemberChanges, OwnEtcdStore
from fom.store.etcd.revoked import write_revoked
from fom.store.etcd.store import EtcdStore
from fom.store.health import MemberHealth
from fom.store.interface import Store, StoreUnavailable


@runtime_checkable
class RunByNodes(Protocol):
    """A store whose members are the cluster's own voters."""

    async def remember(self, changes: MemberChanges) -> None: ...

    async def refound(self, generation: int, changes: MemberChanges) -> None: ...


async def add_member(config: Config, store: Store, member: Member) -> None:
    """Let a voter join when it starts; it votes once it has caught up. Safe to repeat.

    Raises StoreUnavailable with etcd's reason. It takes one newcomer at a time.
    """
    if member.voter and (gateway := _own_etcd(config, store)):
        await cluster.add(gateway, member)
        if member.etcd_client not in gateway.endpoints:
            gateway.endpoints.append(member.etcd_client)


async def remove_member(config: Config, store: Store, member: Member) -> None:
    """Safe to repeat. Raises StoreUnavailable, as when the rest would have no quorum."""
    if gateway := _own_etcd(config, store):
        await cluster.remove(gateway, member)
        with suppress(StoreUnavailable, Rejected):
            await cluster.learn_endpoints(gateway)


async def revoke(config: Config, store: Store, node: str, serials: Iterable[int]) -> None:
    """Make this node's member refuse new connections with exactly these certificates."""
    path = revoked_file(config, node)
    if _own_etcd(config, store) and path.exists():
        await trio.to_thread.run_sync(write_revoked, path, tuple(serials))


async def give_up_leadership(store: Store) -> bool:
    """Make another member lead etcd, if this node's does. Returns whether it did."""
    own = store.own_member if isinstance(store, EtcdStore) else None
    return own is not None and await own.give_up_leadership()


def health_of(store: Store) -> MemberHealth:
    return store.health if isinstance(store, OwnEtcdStore) else MemberHealth()


async def remember(store: Store, added: tuple[Member, ...], removed: tuple[str, ...]) -> None:
    """Save how the nodes differ from the config's, to find etcd's members at the next start."""
    if isinstance(store, RunByNodes):
        await store.remember(MemberChanges(added, removed))


async def refound(
    store: Store, generation: int, added: tuple[Member, ...], removed: tuple[str, ...]
) -> None:
    """Leave the old etcd cluster for good, and found an empty one with these nodes."""
    if isinstance(store, RunByNodes):
        await store.refound(generation, MemberChanges(added, removed))


def _own_etcd(config: Config, store: Store) -> Gateway | None:
    return store.gateway if config.store is None and isinstance(store, EtcdStore) else None
