"""Recognises the lock with which a database announces that it shares memory through a file.

SQLite in WAL mode, LMDB and libmdbx keep the state of their locks in a shared mapping. Two kernels
cannot share that, so processes on two mounts would each believe that they are the only writer.

Each of these databases holds a shared `fcntl` lock on one byte while it is open, and rebuilds the
shared state only after it has won that byte exclusively. We call it the *presence byte*. The
primary keeps such a database on one mount by granting the shared lock only to the session that last
held the byte exclusively. Any other is refused at once, even if it asked to wait: a waiter that was
let in later would trust state that its first user may never have written back.
"""

from typing import NamedTuple

from goldrush.fs import tree
from goldrush.protocol import rows
from goldrush.protocol.locks import Lock
from goldrush.protocol.view import View


class PresenceByte(NamedTuple):
    offset: int
    name_endings: tuple[bytes, ...]  # an ending that begins with a slash is a whole name


PRESENCE_BYTES = (
    PresenceByte(128, (b"-shm",)),  # SQLite
    PresenceByte(0, (b"/lock.mdb", b"-lock")),  # LMDB
    PresenceByte(0, (b"/mdbx.lck", b"-lck")),  # libmdbx
)
_MAX_NAMES = 16  # how many of a file's hard links are looked at


def ends_at_presence_byte(view: View, lock: Lock) -> bool:
    """Whether the last byte of an `fcntl` lock is the presence byte of its file."""
    endings = tuple(e for p in PRESENCE_BYTES if p.offset == lock.end for e in p.name_endings)
    if lock.flock or not endings:
        return False
    names = view.scan(*rows.span(rows.NAMES, lock.ino), _MAX_NAMES)
    return any((b"/" + rows.split_key(key)[1]).endswith(endings) for key, _ in names)


def is_presence_lock(view: View, lock: Lock) -> bool:
    return lock.start == lock.end and ends_at_presence_byte(view, lock)


def may_join(view: View, ino: int, session: int, last_exclusive: int | None) -> bool:
    """Whether a session may have the presence byte shared.

    An empty file that nobody has held exclusively has no state to trust wrongly. It is some other
    program's lock file with a similar name.
    """
    if last_exclusive is not None:
        return session == last_exclusive
    return is_empty(view, ino)


def is_empty(view: View, ino: int) -> bool:
    inode = tree.find_inode(view, ino)
    return inode is None or inode.size == 0
