"""The file locks that a mount holds. This table, not the primary's, outlives a failover."""

import itertools
from collections.abc import Callable

from fom.calls import Call, Calls
from goldrush.protocol.calls import Answer, CancelLock, SetLock
from goldrush.protocol.locks import Lock, LockMode, with_lock

Key = tuple[int, int, bool]  # inode, owner, flock


def key_of(lock: Lock) -> Key:
    return lock.ino, lock.owner, lock.flock


class HeldLocks:
    def __init__(self) -> None:
        self.held: dict[Key, list[Lock]] = {}
        self.asking: dict[Key, int] = {}  # how many calls are unanswered
        self.numbers = itertools.count()

    def set(self, lock: Lock) -> None:
        key = key_of(lock)
        if locks := with_lock(self.held.pop(key, []), lock):
            self.held[key] = locks

    def all(self) -> list[Lock]:
        return [lock for locks in self.held.values() for lock in locks]


class Locking(Call[Answer]):
    """Lock calls pass all others but never each other, so both tables change in one order."""

    def __init__(
        self, locks: HeldLocks, calls: Calls, lock: Lock, wait: bool, note: Callable[[Answer], None]
    ) -> None:
        self._request = SetLock(lock, wait, next(locks.numbers))
        super().__init__(self._request)
        self._locks, self._calls, self._note = locks, calls, note
        self._undone = False
        self.weight = 0
        self.patient = wait
        key = key_of(lock)
        locks.asking[key] = locks.asking.get(key, 0) + 1
        if lock.mode == LockMode.NONE:
            # Once it is sent, another mount may win the range. So it must not be reported again.
            locks.set(lock)
            self.insistent = True

    def on_reply(self, result: Answer, data: memoryview) -> Answer:
        self._note(result)
        if not result.error and not self._undone:
            self._locks.set(self._request.lock)
        return result

    def on_abandon(self) -> None:
        lock, connection = self._request.lock, self._calls.connection
        if self.insistent or connection is None:
            return
        held = self._locks.held.get(key_of(lock), [])
        # A late win is kept, until the file is closed, where going back could wrong another
        # call of this owner, or take back what others have been given since.
        gives_up = any(old.mode > lock.mode and old.overlaps(lock) for old in held)
        self._undone = self._locks.asking[key_of(lock)] == 1 and not gives_up
        connection.send(CancelLock(lock, self._request.number, held if self._undone else None))

    def on_end(self) -> None:
        key = key_of(self._request.lock)
        if count := self._locks.asking.pop(key) - 1:
            self._locks.asking[key] = count
