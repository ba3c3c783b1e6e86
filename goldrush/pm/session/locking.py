"""Turns one lock request of a program into the calls that raise and lower its locks."""

import errno

from msgspec.structs import replace

from goldrush.pm.session.calls import ask
from goldrush.pm.session.locks import LowerLockCall, SetLockCall, key_of
from goldrush.pm.session.session import MountSession
from goldrush.pm.session.stream import ChangeStream
from goldrush.protocol.calls import CallError
from goldrush.protocol.locks import Lock, LockMode, covers, stronger_than


async def set_lock(session: MountSession, lock: Lock, wait: bool) -> None:
    """It takes what it lacks before it gives anything up, so a refusal changes nothing."""
    if session.stream is not None and not session.stream.is_settled:
        await _wait_behind(session.stream, session, lock)
    locks, key = session.locks, key_of(lock)
    held = locks.held.get(key, [])
    if lock.flock and held and held[0].mode < lock.mode:
        # Linux also unlocks before it upgrades an flock. Otherwise two holders that both upgrade
        # would wait for each other for ever.
        await set_lock(session, replace(lock, mode=LockMode.NONE), False)
    elif lock.mode == LockMode.NONE or (stronger_than(held, lock) and covers(held, lock)):
        await ask(session, LowerLockCall(locks, lock, session.apply_answer))
        return
    await ask(session, SetLockCall(locks, session.binding.calls, lock, wait, session.apply_answer))
    if stronger_than(locks.held.get(key, []), lock):
        await ask(session, LowerLockCall(locks, lock, session.apply_answer))


async def _wait_behind(stream: ChangeStream, session: MountSession, lock: Lock) -> None:
    """Whoever gets a lock next must find what was written under it, even if this mount dies."""
    expiries = session.expiries

    def unlock() -> None:
        session.binding.calls.start(LowerLockCall(session.locks, lock, session.apply_answer))

    try:
        await stream.drain()
    except BaseException:
        if lock.mode == LockMode.NONE:  # An unlock happens even if its caller has left.
            stream.then(unlock)
        raise
    if session.expiries != expiries and lock.mode != LockMode.NONE:
        raise CallError(errno.EIO)
