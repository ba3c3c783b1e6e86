"""The store in a SQLite file, shared by nodes that all run on one machine."""

import sqlite3
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TypeVar

import trio

from fom.base.errors import UserError
from fom.store.interface import Stored, StoreUnavailable, check_swap

T = TypeVar("T")

FORMAT = 1
LOCK_WAIT = 2.0
LONG_LOG = 1 << 20


class SqliteStore:
    """The file is opened on first use, so that a busy or missing disk is an ordinary outage."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._db: sqlite3.Connection | None = None
        self._in_use = threading.Lock()

    async def get(self, key: str, since: int = 0) -> Stored | None:
        query = "SELECT value, revision FROM records WHERE key = ?"
        row = await self._run(lambda db: db.execute(query, (key.encode(),)).fetchone())
        return None if row is None else Stored(*row)

    async def list(self, prefix: str) -> dict[str, Stored]:
        query = "SELECT key, value, revision FROM records WHERE key >= ? AND key < ? ORDER BY key"
        span = (prefix.encode(), prefix.encode() + b"\xff")  # no UTF-8 text holds that byte
        rows = await self._run(lambda db: db.execute(query, span).fetchall())
        return {key.decode(): Stored(value, revision) for key, value, revision in rows}

    async def swap(
        self, expect: Mapping[str, int], write: Mapping[str, bytes | None]
    ) -> int | None:
        check_swap(expect, write)
        expect, write = dict(expect), dict(write)  # the thread may outlive a cancelled caller

        def work(db: sqlite3.Connection) -> int | None:
            _shorten_log(db, self._path)
            return _swap(db, expect, write)

        return await self._run(work)

    def close(self) -> None:
        with self._in_use:
            if self._db is not None:
                self._db.close()
                self._db = None

    async def _run(self, work: Callable[[sqlite3.Connection], T]) -> T:
        def in_thread() -> T:
            if not self._in_use.acquire(timeout=LOCK_WAIT):
                raise StoreUnavailable(f"the store {self._path} is busy")
            try:
                if self._db is None:
                    self._db = _connect(self._path)
                return work(self._db)
            except (sqlite3.Error, OSError, UnicodeDecodeError) as error:
                # The last is how an error arrives that quotes a damaged schema.
                raise StoreUnavailable(f"the store {self._path}: {error}") from None
            finally:
                self._in_use.release()

        return await trio.to_thread.run_sync(in_thread, abandon_on_cancel=True)


@contextmanager
def no_swap_under_way(path: Path) -> Iterator[None]:
    """Hold the write lock. A process that is stopped meanwhile cannot keep it from the others."""
    with closing(_connect(path)) as db, _writing(db):
        yield


def _connect(path: Path) -> sqlite3.Connection:
    path.parent.mkdir(parents=True, exist_ok=True)
    db = sqlite3.connect(path, timeout=LOCK_WAIT, isolation_level=None, check_same_thread=False)
    try:
        (version,) = db.execute("PRAGMA user_version").fetchone()
        if version > FORMAT:
            raise UserError(f"the store {path} has the newer format {version}; upgrade goldrush")
        db.execute("PRAGMA synchronous = FULL")
        db.execute("PRAGMA wal_autocheckpoint = 0")  # see _shorten_log
        db.execute("PRAGMA journal_size_limit = 0")
        if version == 0:
            _start_log(db)
            with _writing(db):
                db.execute(
                    "CREATE TABLE IF NOT EXISTS records"
                    " (key BLOB PRIMARY KEY, value BLOB NOT NULL, revision INTEGER NOT NULL)"
                )
                db.execute("CREATE TABLE IF NOT EXISTS latest AS SELECT 1 AS revision")
                db.execute(f"PRAGMA user_version = {FORMAT}")
    except BaseException:
        db.close()
        raise
    return db


def _start_log(db: sqlite3.Connection) -> None:
    """Turn the write-ahead log on. SQLite does not wait for this lock itself, so we retry."""
    deadline = time.monotonic() + LOCK_WAIT
    while True:
        try:
            db.execute("PRAGMA journal_mode = WAL")
            return
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
        time.sleep(0.005)


@contextmanager
def _writing(db: sqlite3.Connection) -> Iterator[None]:
    db.execute("BEGIN IMMEDIATE")
    with db:
        yield


def _shorten_log(db: sqlite3.Connection, path: Path) -> None:
    """Before SQLite 3.51.3, a checkpoint that races with another process's write can lose commits.

    So it runs under the write lock, on a second connection, since the lock's holder can run none.
    """
    log = Path(f"{path.resolve()}-wal")
    if log.exists() and log.stat().st_size > LONG_LOG:
        with closing(_connect(path)) as other, _writing(db):
            other.execute("PRAGMA wal_checkpoint(PASSIVE)")


def _swap(
    db: sqlite3.Connection, expect: Mapping[str, int], write: Mapping[str, bytes | None]
) -> int | None:
    with _writing(db):
        for key, expected in expect.items():
            found = db.execute("SELECT revision FROM records WHERE key = ?", (key.encode(),))
            if (found.fetchone() or (0,)) != (expected,):
                return None
        db.execute("UPDATE latest SET revision = revision + 1")
        revision: int = db.execute("SELECT revision FROM latest").fetchone()[0]
        for key, value in write.items():
            if value is None:
                db.execute("DELETE FROM records WHERE key = ?", (key.encode(),))
            else:
                db.execute("REPLACE INTO records VALUES (?, ?, ?)", (key.encode(), value, revision))
        return revision
