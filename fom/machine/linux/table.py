"""An ordered map in a SQLite database."""

import contextlib
import errno
import os
import sqlite3
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fom.machine.disk import TableDamaged

_ERRNOS = {
    sqlite3.SQLITE_FULL: errno.ENOSPC,
    sqlite3.SQLITE_IOERR: errno.EIO,
    sqlite3.SQLITE_CANTOPEN: errno.EIO,
    sqlite3.SQLITE_BUSY: errno.EBUSY,
    sqlite3.SQLITE_LOCKED: errno.EBUSY,
    sqlite3.SQLITE_PROTOCOL: errno.EBUSY,
    sqlite3.SQLITE_NOLFS: errno.EFBIG,
    sqlite3.SQLITE_PERM: errno.EACCES,
}
# A full disk can also show as one of these, when a file beside the database is made or grown.
_PERHAPS_FULL = (
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_IOERR_SHMOPEN,
    sqlite3.SQLITE_IOERR_SHMSIZE,
)
_NEARLY_FULL = 1 << 20
_LONG_LOG = 4 << 20


class RealTable:
    def __init__(self, path: Path, create: bool, on_close: Callable[["RealTable"], None]) -> None:
        if sqlite3.sqlite_version_info < (3, 24):  # its syntax errors would look like damage
            raise OSError(errno.ENOTSUP, f"SQLite is {sqlite3.sqlite_version}, older than 3.24")
        if not create and not path.exists():
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
        self._path, self._log, self._is_new = path, f"{path}-wal", create
        self._on_close = on_close
        self._writing = False
        # A process that died in a commit leaves it readable, though not yet on the disk. SQLite
        # has no lock on the log; closing any other of its files here would drop those that it has.
        with contextlib.suppress(FileNotFoundError), open(self._log, "rb", buffering=0) as log:
            os.fdatasync(log)
        try:
            self._db = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
        except (sqlite3.Error, MemoryError) as error:
            raise _translate(error, path) from error
        try:
            self._ask("PRAGMA synchronous = FULL")
            self._ask("PRAGMA cell_size_check = ON")
            self._ask("PRAGMA cache_size = -1024")
            self._ask("PRAGMA journal_size_limit = 1048576")
            # SQLite's own checkpoints keep their errors to themselves, a failed sync too.
            self._ask("PRAGMA wal_autocheckpoint = 0")
            # Else a damaged pointer could lead to an old value, whose own checksum is right.
            self._ask("PRAGMA secure_delete = ON")
            if create:
                # With a write-ahead log, a reader never waits for the writer.
                self._ask("PRAGMA journal_mode = WAL")
                self._ask("CREATE TABLE IF NOT EXISTS items (key BLOB PRIMARY KEY, value BLOB)")
        except BaseException:
            self._db.close()
            raise

    def floor(self, key: bytes) -> tuple[bytes, bytes] | None:
        found = self._ask(
            "SELECT key, value FROM items WHERE key <= ? ORDER BY 1 DESC LIMIT 1", key
        )
        return None if found is None else (found[0], found[1])

    def above(self, key: bytes) -> bytes | None:
        found = self._ask("SELECT key FROM items WHERE key > ? ORDER BY 1 LIMIT 1", key)
        return None if found is None else bytes(found[0])

    def put(self, key: bytes, value: bytes) -> None:
        self._begin()
        self._ask(
            "INSERT INTO items VALUES (?, ?)"
            " ON CONFLICT (key) DO UPDATE SET value = excluded.value",
            key,
            value,
        )

    def delete(self, key: bytes) -> None:
        self._begin()
        self._ask("DELETE FROM items WHERE key = ?", key)

    def commit(self) -> None:
        if not self._writing:
            return
        self._begin()
        self._ask("COMMIT")
        self._writing = False
        if self._is_new:
            # It may be renamed without its log, and `close` would not tell if that were left.
            self._ask("PRAGMA wal_checkpoint(TRUNCATE)")
        elif self._has_long_log():
            try:
                self._ask("PRAGMA wal_checkpoint(PASSIVE)")
            except OSError as error:
                if error.errno != errno.ENOSPC:  # the commit stands, and the log keeps it
                    raise

    def close(self) -> None:
        self._db.close()
        self._on_close(self)

    def _begin(self) -> None:
        if not self._writing:
            self._ask("BEGIN IMMEDIATE")
            self._writing = True
        elif not self._db.in_transaction:
            raise OSError(errno.EIO, "an earlier error has undone the transaction")

    def _has_long_log(self) -> bool:
        return os.path.exists(self._log) and os.path.getsize(self._log) > _LONG_LOG

    def _ask(self, statement: str, *values: bytes) -> Any:
        """The one row that a statement gives, or None."""
        try:
            found = self._db.execute(statement, values).fetchall()
        except (sqlite3.DatabaseError, UnicodeDecodeError, MemoryError) as error:
            # Damage can also show as an error text that is not UTF-8.
            raise _translate(error, self._path) from error
        if not found:
            return None
        if values and any(type(cell) is not bytes for cell in found[0]):
            raise TableDamaged("an item has the wrong type")
        return found[0]


def _translate(error: Exception, path: Path) -> Exception:
    """Turn SQLite's error into OSError or TableDamaged.

    A fault of the host must not be taken for damage, which would cost the plex its rows.
    """
    if isinstance(error, MemoryError):  # SQLite holds a length against the file's size first
        return OSError(errno.ENOMEM, os.strerror(errno.ENOMEM))
    extended = getattr(error, "sqlite_errorcode", 0)
    detail, code = divmod(extended, 0x100)
    if extended in _PERHAPS_FULL and _is_full(path.parent):
        return OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    # SQLite quietly opens for reading what it cannot write. So it does for a flipped header byte.
    if code == sqlite3.SQLITE_READONLY and (detail or not _is_writable(path)):
        return OSError(errno.EROFS, str(error))
    number = _ERRNOS.get(code)
    return TableDamaged(str(error)) if number is None else OSError(number, str(error))


def _is_full(folder: Path) -> bool:
    usage = os.statvfs(folder)
    return usage.f_bavail * usage.f_frsize < _NEARLY_FULL or usage.f_favail == 0 < usage.f_files


def _is_writable(path: Path) -> bool:
    files = (f"{path}{ending}" for ending in ("", "-wal", "-shm"))
    return all(os.access(file, os.W_OK) for file in files if os.path.exists(file))
