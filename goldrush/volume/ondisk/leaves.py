"""The checkpoint's rows, kept in the database as sorted runs called leaves.

Each leaf has a checksum, and states the range of keys that it covers. The ranges have no gaps, so
even the absence of a row is verified, and a lost leaf is detected.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping

import msgspec

from fom.machine.disk import Folder, Table
from goldrush.volume.ondisk.disk_io import Steps
from goldrush.volume.ondisk.envelope import (
    Damaged,
    decode_envelope,
    encode_envelope,
    envelope_checksum,
)
from goldrush.volume.ondisk.layout import DATABASE, Head

END = b"\xff"  # above every key

_HEAD = b"H"
_LEAF = b"L"
_LEAVES_PER_STEP = 256
_ROW_OVERHEAD = 4


class Leaf(msgspec.Struct, array_like=True, gc=False):
    low: bytes
    high: bytes
    keys: list[bytes]
    values: list[bytes]

    def set(self, key: bytes, value: bytes | None) -> None:
        index = bisect_left(self.keys, key)
        if index < len(self.keys) and self.keys[index] == key:
            del self.keys[index], self.values[index]
        if value is not None:
            self.keys.insert(index, key)
            self.values.insert(index, value)

    def size(self) -> int:
        stored = sum(map(len, self.keys)) + sum(map(len, self.values))
        return stored + _ROW_OVERHEAD * len(self.keys)


class LeafStore:
    """One handle on the database, with a cache of leaves. Only one thread at a time may use it.

    Invariant: the leaves cover every key exactly once, and the XOR of their checksums equals the
    digest in the head that was committed with them.
    """

    def __init__(self, table: Table, cached: int) -> None:
        self.table = table
        self._cached = cached
        self._lows: list[bytes] = []
        self._cache: dict[bytes, Leaf] = {}

    @classmethod
    def open(cls, folder: Folder, cached: int) -> "LeafStore":
        try:
            return cls(folder.open_table(DATABASE), cached)
        except FileNotFoundError:
            raise Damaged("the metadata is missing") from None

    @classmethod
    def create(cls, folder: Folder, name: str, cached: int) -> tuple["LeafStore", int]:
        """Replace any database of that name by one with no rows. Return it, and its digest."""
        remove_database(folder, name)
        leaves = cls(folder.open_table(name, create=True), cached)
        return leaves, leaves._put(Leaf(b"", END, [], []))

    def head(self) -> Head:
        found = self.table.floor(_HEAD)
        return decode_envelope(found[1] if found else b"", Head, "the head of the metadata")

    def commit(self, head: Head) -> None:
        self.table.put(_HEAD, encode_envelope(head))
        self.table.commit()

    def get(self, key: bytes) -> bytes | None:
        leaf = self._leaf(key)
        index = bisect_right(leaf.keys, key) - 1
        return leaf.values[index] if index >= 0 and leaf.keys[index] == key else None

    def scan(self, start: bytes, end: bytes) -> Iterator[tuple[bytes, bytes]]:
        end = min(end, END)
        while start < end:
            leaf = self._leaf(start)
            first, last = bisect_left(leaf.keys, start), bisect_left(leaf.keys, end)
            if first < last:
                yield from zip(leaf.keys[first:last], leaf.values[first:last], strict=True)
            start = leaf.high

    def forget(self) -> None:
        """Drop the cache, once another handle has changed the leaves."""
        self._lows.clear()
        self._cache.clear()

    def merge(self, changes: Mapping[bytes, bytes | None], leaf_bytes: int) -> Steps[int]:
        """Change rows, and return what to XOR the digest with."""
        changed = sorted(changes)
        done = digest = count = 0
        while done < len(changed):
            leaf, checksum = self._fetch(changed[done])
            digest ^= checksum
            while True:
                upto = bisect_left(changed, leaf.high, done)
                for key in changed[done:upto]:
                    leaf.set(key, changes[key])
                done, size = upto, leaf.size()
                if size >= leaf_bytes // 4 or leaf.high == END:
                    break
                following, checksum = self._fetch(leaf.high)  # it is too small to stand alone
                self.table.delete(_LEAF + following.low)
                digest ^= checksum
                leaf.high = following.high
                leaf.keys += following.keys
                leaf.values += following.values
            for part in _split(leaf, size, leaf_bytes):
                digest ^= self._put(part)
                count += 1
                if count % _LEAVES_PER_STEP == 0:
                    yield None
        self.forget()
        return digest

    def verify(self) -> Steps[int]:
        """Read every leaf, and return the bytes of rows. An outdated leaf shows in the digest."""
        head = self.head()
        digest, start, count, size = head.digest, b"", 0, 0
        while start != END:
            leaf, checksum = self._fetch(start)
            digest, start, count = digest ^ checksum, leaf.high, count + 1
            size += leaf.size()
            if count % _LEAVES_PER_STEP == 0:
                yield None
        if digest and head == self.head():  # else a checkpoint came in between
            raise Damaged("the metadata has lost a write")
        return size

    def intact_leaves(self) -> Iterator[Leaf]:
        """Yield the leaves that verify, in order, until the database can no longer be walked."""
        key = _HEAD
        while (following := self.table.above(key)) is not None and following > key:
            key = following
            try:
                yield self._fetch(key[1:])[0]
            except Damaged:
                continue

    def _leaf(self, key: bytes) -> Leaf:
        lows, cache = self._lows, self._cache
        index = bisect_right(lows, key)
        if index and key < (leaf := cache[lows[index - 1]]).high:
            return leaf
        leaf = self._fetch(key)[0]
        if leaf.low not in cache:
            if len(cache) >= self._cached:
                del lows[bisect_left(lows, cache.pop(next(iter(cache))).low)]
            lows.insert(bisect_left(lows, leaf.low), leaf.low)
        cache[leaf.low] = leaf
        return leaf

    def _fetch(self, key: bytes) -> tuple[Leaf, int]:
        found = self.table.floor(_LEAF + key)
        if found is not None:
            leaf = decode_envelope(found[1], Leaf, "a leaf of the metadata")
            if leaf.low <= key < leaf.high and found[0] == _LEAF + leaf.low:
                return leaf, envelope_checksum(found[1])
        raise Damaged("a leaf of the metadata is missing")

    def _put(self, leaf: Leaf) -> int:
        envelope = encode_envelope(leaf)
        self.table.put(_LEAF + leaf.low, envelope)
        return envelope_checksum(envelope)


def remove_database(folder: Folder, name: str) -> None:
    """Remove it durably, or its write-ahead log could be applied to the next database."""
    names = [found for found in folder.names(".") if found.startswith(name)]
    for found in names:
        folder.remove(found)
    if names:
        folder.sync(names)


def _split(leaf: Leaf, size: int, leaf_bytes: int) -> Iterator[Leaf]:
    low, keys, values = leaf.low, leaf.keys, leaf.values
    first = filled = 0
    if size > leaf_bytes:
        share = size // -(-size // leaf_bytes)
        for index, key in enumerate(keys):
            if filled >= share:
                yield Leaf(low, key, keys[first:index], values[first:index])
                low, first, filled = key, index, 0
            filled += len(key) + len(values[index]) + _ROW_OVERHEAD
    yield Leaf(low, leaf.high, keys[first:], values[first:])
