"""The file locks that a mount holds. This table, not the primary's, outlives a failover."""

import itertools
from collections.abc import Callable

from fom.client.calls import Call, Calls
from goldrush.pm.restart.log import RestartLog
from goldrush.pm.restart.notes import Lowered, Raised
from goldrush.protocol.calls import Answer, CancelLock, LowerLock, SetLock
from goldrush.protocol.locks import Lock, lowered_to, raised_to

Key = tuple[int, int, bool]  # inode, owner, flock


def key_of(lock: Lock) -> Key:
    return lock.ino, lock.owner, lock.flock


class HeldLocks:
    """The locks that this mount holds, by inode and owner.

    Its invariant is that it never shows more than the primary's table does. So the reports of two
    mounts to a new primary cannot conflict.
    """

    def __init__(self, log: RestartLog) -> None:
        self._log = log
        self.held: dict[Key, list[Lock]] = {}
        self.asking: dict[Key, list[Call[Answer]]] = {}  # the calls that are unanswered
        self.numbers = itertools.count()

    def gain(self, lock: Lock) -> None:
        self._change(Raised(lock))
        for call in self.asking[key_of(lock)]:  # answers come in order, so these follow the grant
            if isinstance(call.message, LowerLock):
                self.lower(call.message.lock)

    def lower(self, lock: Lock) -> None:
        self._change(Lowered(lock))

    def apply(self, note: Raised | Lowered) -> None:
        key, rule = key_of(note.lock), raised_to if isinstance(note, Raised) else lowered_to
        if locks := rule(self.held.pop(key, []), note.lock):
            self.held[key] = locks

    def _change(self, note: Raised | Lowered) -> None:
        self.apply(note)
        self._log.write(note)

    def all(self) -> list[Lock]:
        return [lock for locks in self.held.values() for lock in locks]


class _LockCall(Call[Answer]):
    """A lock call may overtake other calls but no lock call, so both tables change in one order."""

    def __init__(
        self, locks: HeldLocks, message: SetLock | LowerLock, note: Callable[[Answer], None]
    ) -> None:
        super().__init__(message)
        self.weight = 0
        self._locks, self._note, self._key = locks, note, key_of(message.lock)
        locks.asking.setdefault(self._key, []).append(self)

    def on_reply(self, result: Answer, data: memoryview) -> Answer:
        self._note(result)
        return result

    def on_end(self) -> None:
        asking = self._locks.asking
        asking[self._key].remove(self)
        if not asking[self._key]:
            del asking[self._key]


class LowerLockCall(_LockCall):
    always_resend = True

    def __init__(self, locks: HeldLocks, lock: Lock, note: Callable[[Answer], None]) -> None:
        super().__init__(locks, LowerLock(lock), note)
        # Once it is sent, another mount may win the range. So it must not be reported again.
        locks.lower(lock)


class SetLockCall(_LockCall):
    def __init__(
        self, locks: HeldLocks, calls: Calls, lock: Lock, wait: bool, note: Callable[[Answer], None]
    ) -> None:
        self._request = SetLock(lock, wait, next(locks.numbers))
        super().__init__(locks, self._request, note)
        self._calls = calls
        self._undone = False
        self.may_block = wait

    def on_reply(self, result: Answer, data: memoryview) -> Answer:
        if not result.error and not self._undone:
            self._locks.gain(self._request.lock)
        return super().on_reply(result, data)

    def on_abandon(self) -> None:
        if connection := self._calls.connection:
            # The lock may have been granted meanwhile. Undoing that could take away what another
            # unanswered call of this owner wins, so in that case it stays until the file is closed.
            self._undone = len(self._locks.asking[self._key]) == 1
            restore = self._locks.held.get(self._key, []) if self._undone else None
            connection.send(CancelLock(self._request.lock, self._request.number, restore))
