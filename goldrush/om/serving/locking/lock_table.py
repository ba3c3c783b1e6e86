"""Who holds which file locks. No I/O."""

from collections.abc import Iterator
from typing import NamedTuple

from goldrush.protocol.locks import Lock, LockMode


class Owner(NamedTuple):
    session: int
    owner: int
    flock: bool


def owner_of(session: int, lock: Lock) -> Owner:
    return Owner(session, lock.owner, lock.flock)


class LockTable:
    def __init__(self) -> None:
        self._on_inode: dict[int, dict[Owner, list[Lock]]] = {}
        self._counts: dict[int, dict[int, int]] = {}  # session -> ino -> how many locks
        self._totals: dict[int, int] = {}

    def conflicts(self, owner: Owner, wanted: Lock) -> Iterator[tuple[Owner, Lock]]:
        if wanted.mode != LockMode.NONE:
            for other, locks in self._on_inode.get(wanted.ino, {}).items():
                if other != owner:
                    yield from ((other, lock) for lock in locks if lock.excludes(wanted))

    def held(self, owner: Owner, ino: int) -> list[Lock]:
        return self._on_inode.get(ino, {}).get(owner, [])

    def replace(self, owner: Owner, ino: int, locks: list[Lock]) -> None:
        owners = self._on_inode.setdefault(ino, {})
        counts = self._counts.setdefault(owner.session, {})
        gained = len(locks) - len(owners.pop(owner, ()))
        counts[ino] = counts.get(ino, 0) + gained
        self._totals[owner.session] = self.count(owner.session) + gained
        if locks:
            owners[owner] = locks
        if not owners:
            del self._on_inode[ino]
        if not counts[ino]:
            del counts[ino]

    def count(self, session: int) -> int:
        return self._totals.get(session, 0)

    def holds(self, session: int, ino: int) -> bool:
        return ino in self._counts.get(session, ())

    def sessions_on(self, ino: int) -> set[int]:
        return {owner.session for owner in self._on_inode.get(ino, ())}

    def inodes(self) -> list[int]:
        return list(self._on_inode)

    def locks_on(self, ino: int) -> Iterator[tuple[Owner, Lock]]:
        for owner, locks in self._on_inode.get(ino, {}).items():
            yield from ((owner, lock) for lock in locks)

    def count_all(self) -> int:
        return sum(self._totals.values())

    def __contains__(self, ino: int) -> bool:
        return ino in self._on_inode

    def clear(self, session: int) -> None:
        for ino in list(self._counts.get(session, ())):
            for owner in [owner for owner in self._on_inode[ino] if owner.session == session]:
                self.replace(owner, ino, [])
        self._counts.pop(session, None)
        self._totals.pop(session, None)
