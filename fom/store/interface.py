"""What the failover manager needs of a store."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

# etcd refuses a transaction with more than 128 comparisons, or more than 128 writes.
MAX_SWAP_KEYS = 120


class Stored(NamedTuple):
    value: bytes
    revision: int  # of the swap that wrote it; always positive


class StoreUnavailable(Exception):
    """No answer. A swap that raises this may or may not have been applied, and may still be."""


class Store(Protocol):
    async def get(self, key: str, since: int = 0) -> Stored | None:
        """The latest value: a swap that returned before this call began is always seen.

        With `since`, only the swaps up to that revision are sure to be seen, which costs less.
        """

    async def list(self, prefix: str) -> dict[str, Stored]:
        """The keys that begin with `prefix`, sorted, from one snapshot as recent as `get`'s."""

    async def swap(
        self, expect: Mapping[str, int], write: Mapping[str, bytes | None]
    ) -> int | None:
        """If every key has its expected revision (0: absent), write atomically (None deletes).

        Returns the new revision, or None if a key had another one and nothing was written.
        """


def check_swap(expect: Mapping[str, int], write: Mapping[str, bytes | None]) -> None:
    """Hold every store to etcd's limit, so that a caller's mistake shows on any of them."""
    if max(len(expect), len(write)) > MAX_SWAP_KEYS:
        raise ValueError(f"a swap takes at most {MAX_SWAP_KEYS} keys")
