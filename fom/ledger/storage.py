"""The ledger's keys in the store. They are not the master's, so no failover waits on them."""

import msgspec

from fom.ledger.fold import Ledger
from fom.ledger.records import Account, Book
from fom.store.interface import MAX_SWAP_KEYS, Store, StoreUnavailable

PREFIX = "ledger/"
BOOK = PREFIX + "book"
ACCOUNTS = PREFIX + "account/"
# Well below the 1.5 MiB that etcd takes in one request.
MAX_SWAP_BYTES = 256 << 10


class Storage:
    """After any failure, load again: what is in the store is always a ledger to go on from."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._revision = 0
        self._book = b""

    async def load(self) -> Ledger:
        stored = await self._store.list(PREFIX)
        self._book, self._revision = stored.pop(BOOK, (msgspec.msgpack.encode(Book()), 0))
        accounts = {
            key.removeprefix(ACCOUNTS): msgspec.msgpack.decode(each.value, type=Account)
            for key, each in stored.items()
        }
        return Ledger(msgspec.msgpack.decode(self._book, type=Book), accounts)

    async def save(self, ledger: Ledger) -> None:
        """The new book goes last, so that it never skips an event that an account lacks."""
        write: dict[str, bytes | None] = {}
        size = 0
        for key in ledger.unsaved:
            if len(write) == MAX_SWAP_KEYS - 1 or size > MAX_SWAP_BYTES:
                await self._swap(write, self._book)
                write, size = {}, 0
            value = None
            if (account := ledger.accounts.get(key)) is not None:
                account.applied = max(account.applied, ledger.book.applied)
                value = msgspec.msgpack.encode(account)
            write[ACCOUNTS + key] = value
            size += len(value or b"")
        await self._swap(write, msgspec.msgpack.encode(ledger.book))
        ledger.unsaved.clear()

    async def _swap(self, write: dict[str, bytes | None], book: bytes) -> None:
        revision = await self._store.swap({BOOK: self._revision}, write | {BOOK: book})
        if revision is None:
            raise StoreUnavailable("another master has written the ledger")
        self._book, self._revision = book, revision
