"""The ledger's keys in the store. They are not the master's, so no failover waits on them."""

import msgspec

from fom.ledger.fold import Ledger
from fom.ledger.records import Account, ClusterAccount
from fom.store.interface import MAX_SWAP_KEYS, Store, StoreUnavailable

PREFIX = "ledger/"
CLUSTER_ACCOUNT = PREFIX + "book"
ACCOUNTS = PREFIX + "account/"
# Well below the 1.5 MiB that etcd takes in one request.
MAX_SWAP_BYTES = 256 << 10


class Storage:
    """Loads and saves the ledger.

    Invariant: what is in the store is always a ledger that can be continued. So after any failure,
    load it again.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._revision = 0
        self._cluster = b""

    async def load(self) -> Ledger:
        stored = await self._store.list(PREFIX)
        self._cluster, self._revision = stored.pop(
            CLUSTER_ACCOUNT, (msgspec.msgpack.encode(ClusterAccount()), 0)
        )
        accounts = {
            key.removeprefix(ACCOUNTS): msgspec.msgpack.decode(each.value, type=Account)
            for key, each in stored.items()
        }
        return Ledger(msgspec.msgpack.decode(self._cluster, type=ClusterAccount), accounts)

    async def save(self, ledger: Ledger) -> None:
        """Save the changes, the cluster's account last, so it skips no event that others lack."""
        write: dict[str, bytes | None] = {}
        size = 0
        for key in ledger.unsaved:
            if len(write) == MAX_SWAP_KEYS - 1 or size > MAX_SWAP_BYTES:
                await self._swap(write, self._cluster)
                write, size = {}, 0
            value = None
            if (account := ledger.accounts.get(key)) is not None:
                account.applied = max(account.applied, ledger.cluster.applied)
                value = msgspec.msgpack.encode(account)
            write[ACCOUNTS + key] = value
            size += len(value or b"")
        await self._swap(write, msgspec.msgpack.encode(ledger.cluster))
        ledger.unsaved.clear()

    async def _swap(self, write: dict[str, bytes | None], cluster: bytes) -> None:
        revision = await self._store.swap(
            {CLUSTER_ACCOUNT: self._revision}, write | {CLUSTER_ACCOUNT: cluster}
        )
        if revision is None:
            raise StoreUnavailable("another master has written the ledger")
        self._cluster, self._revision = cluster, revision
