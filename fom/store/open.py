"""Opens the store that a config names."""

from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, closing, contextmanager, suppress
from pathlib import Path

import trio

from fom.config import Config, ExistingEtcd
from fom.store.etcd.cluster import learn_endpoints
from fom.store.etcd.gateway import Gateway
from fom.store.etcd.http import Http, Rejected
from fom.store.etcd.own_cluster import OwnEtcdStore, endpoints_of, present_config
from fom.store.etcd.store import EtcdStore
from fom.store.interface import Store, StoreUnavailable
from fom.store.sqlite import SqliteStore

ENDPOINT_REFRESH_SECONDS = 30.0


@asynccontextmanager
async def open_store(config: Config, node: str) -> AsyncIterator[Store]:
    """Run the node's own etcd member meanwhile, if it has one. It does not wait for a quorum."""
    member = config.member(node)
    if isinstance(config.store, Path):
        with closing(SqliteStore(config.store)) as store:
            yield store
        return
    with open_gateway(config, member.name) as gateway:
        if config.store is not None:
            yield EtcdStore(gateway, config.cluster_id, member.name)
            return
        own = OwnEtcdStore(config, member.name, gateway)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(own.run)
            nursery.start_soon(_refresh_endpoints, gateway)
            yield own
            nursery.cancel_scope.cancel()


@contextmanager
def open_gateway(config: Config, node: str) -> Iterator[Gateway]:
    """A client of the cluster's etcd, with that node's credential."""
    if isinstance(config.store, ExistingEtcd):
        endpoints = list(config.store.endpoints)
    else:
        endpoints = endpoints_of(present_config(config, node), node)
    with closing(Http(config.etcd_credential(node))) as http:
        yield Gateway(http, endpoints, config.timings.failure)


async def _refresh_endpoints(gateway: Gateway) -> None:
    while True:
        await trio.sleep(ENDPOINT_REFRESH_SECONDS)
        with suppress(StoreUnavailable, Rejected):
            await learn_endpoints(gateway)
