"""Turns one lock request of a program into the calls that raise and lower its locks."""

from msgspec.structs import replace

from goldrush.pm.session.calls import ask
from goldrush.pm.session.locks import LowerLockCall, SetLockCall, key_of
from goldrush.pm.session.session import MountSession
from goldrush.protocol.locks import Lock, LockMode, covers, stronger_than


async def set_lock(session: MountSession, lock: Lock, wait: bool) -> None:
    """It takes what it lacks before it gives anything up, so a refusal changes nothing."""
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
