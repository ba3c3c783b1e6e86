"""Keeps the cluster's own etcd in step with its nodes. With any other store these do nothing."""

from collections.abc import Iterable
from contextlib import suppress

import trio

from fom.config import Config, Member
from fom.store.etcd import cluster
from fom.store.etcd.gateway import Gateway
from fom.store.etcd.http import Rejected
from fom.store.etcd.member import revoked_file
from fom.store.etcd.revoked import write_revoked
from fom.store.etcd.store import EtcdStore
from fom.store.health import MemberHealth
from fom.store.interface import Store, StoreUnavailable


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
    own = store.own_member if isinstance(store, EtcdStore) else None
    return MemberHealth() if own is None else own.health


def _own_etcd(config: Config, store: Store) -> Gateway | None:
    return store.gateway if config.store is None and isinstance(store, EtcdStore) else None
