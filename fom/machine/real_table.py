"""An ordered map in a SQLite database."""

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


class RealTable:
    def __init__(self, path: Path, create: bool, on_close: Callable[["RealTable"], None]) -> None:
        if not create and not path.exists():
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
        self._on_close = on_close
        try:
            self._db = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
        except sqlite3.Error as error:
            raise _translate(error) from error
        try:
            self._ask("PRAGMA synchronous = FULL")
            self._ask("PRAGMA cell_size_check = ON")
            self._ask("PRAGMA cache_size = -1024")
            self._ask("PRAGMA journal_size_limit = 1048576")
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
            "INSERT INTO items VALUES (?1, ?2) ON CONFLICT (key) DO UPDATE SET value = ?2",
            key,
            value,
        )

    def delete(self, key: bytes) -> None:
        self._begin()
        self._ask("DELETE FROM items WHERE key = ?", key)

    def commit(self) -> None:
        if self._db.in_transaction:
            self._ask("COMMIT")

    def close(self) -> None:
        self._db.close()
        self._on_close(self)

    def _begin(self) -> None:
        if not self._db.in_transaction:
            self._ask("BEGIN IMMEDIATE")

    def _ask(self, statement: str, *values: bytes) -> Any:
        """The one row that a statement gives, or None."""
        try:
            found = self._db.execute(statement, values).fetchall()
        except (sqlite3.DatabaseError, UnicodeDecodeError, MemoryError) as error:
            # Damage can also show as an error text that is not UTF-8, or as an absurd length.
            raise _translate(error) from error
        if not found:
            return None
        if values and any(type(cell) is not bytes for cell in found[0]):
            raise TableDamaged("an item has the wrong type")
        return found[0]


def _translate(error: Exception) -> Exception:
    """What the host is to blame for must not pass as damage, which would cost the plex its rows."""
    detail, code = divmod(getattr(error, "sqlite_errorcode", 0), 0x100)
    # With no detail, a flipped byte in the file's header can be why it is read-only.
    number = errno.EROFS if code == sqlite3.SQLITE_READONLY and detail else _ERRNOS.get(code)
    return TableDamaged(str(error)) if number is None else OSError(number, str(error))
