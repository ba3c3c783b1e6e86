"""The host's own file system."""

import contextlib
import errno
import fcntl
import os
import re
import shutil
import threading
import time
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TypeVar

import trio

from fom.base import files
from fom.machine.disk import SECTOR, File, Table
from fom.machine.linux.aio_sync import TIMEOUT_PARTS, sync_data
from fom.machine.linux.counters import operation_counter
from fom.machine.linux.file import RealFile, sync_file_system
from fom.machine.linux.shm_counter import ShmCounter
from fom.machine.linux.tree_copy import TreeCopy, tree_bytes

T = TypeVar("T")

_SYNC_ONE_BY_ONE = 24  # for more files than this, syncing their whole file system is cheaper
_SYNCFS_REPORTS_ERRORS = [int(n) for n in re.findall(r"\d+", os.uname().release)[:2]] >= [5, 8]
_LOCK_WAIT_SECONDS = 0.5  # seconds for the last holder of a lock to finish dying
_FEW_INODES = 65536
# With this many bytes free, a reading is good for this many seconds: no disk fills faster.
_AMPLE_FREE_BYTES, _SPACE_CACHE_SECONDS = 8 << 30, 0.02


class RealDisk:
    async def open_folder(self, path: Path, timeout: float) -> "RealFolder":
        def work() -> RealFolder:
            files.make_folder(path)
            return RealFolder(path)

        return await _in_thread(work, timeout + _LOCK_WAIT_SECONDS, unwanted=RealFolder.close)

    async def peek_folder(self, path: Path, timeout: float) -> "RealFolder":
        def work() -> RealFolder:
            return RealFolder(path, read_only=True, lock=False)

        return await _in_thread(work, timeout, unwanted=RealFolder.close)

    async def read_file(self, path: Path) -> bytes | None:
        try:
            return await trio.to_thread.run_sync(path.read_bytes, abandon_on_cancel=True)
        except FileNotFoundError:
            return None

    async def replace_file(self, path: Path, content: bytes) -> None:
        def work() -> None:
            files.make_folder(path.parent)
            files.replace_file(path, content, files.PRIVATE)

        await trio.to_thread.run_sync(work)

    async def list_folder(self, path: Path) -> list[str]:
        return await trio.to_thread.run_sync(_names, path, abandon_on_cancel=True)

    async def remove_tree(self, path: Path) -> None:
        with contextlib.suppress(FileNotFoundError):
            await trio.to_thread.run_sync(shutil.rmtree, path)

    async def rename_tree(self, path: Path, new_path: Path) -> None:
        def work() -> None:
            if path.exists():
                files.make_folder(new_path.parent)
                os.rename(path, new_path)
                files.sync_folder(new_path.parent)
                files.sync_folder(path.parent)

        await trio.to_thread.run_sync(work)

    async def copy_tree(self, source: Path, target: Path) -> int:
        copy = TreeCopy(trio.from_thread.check_cancelled, sync_each=not _SYNCFS_REPORTS_ERRORS)
        return await trio.to_thread.run_sync(copy.run, source, target, abandon_on_cancel=True)

    async def tree_bytes(self, path: Path) -> int:
        return await trio.to_thread.run_sync(tree_bytes, path, abandon_on_cancel=True)

    async def device_of(self, path: Path) -> int:
        return (await trio.to_thread.run_sync(os.stat, f"{path}/", abandon_on_cancel=True)).st_dev

    async def sync_scratch_file(self, path: Path) -> None:
        def work() -> None:
            fd = os.open(path, os.O_WRONLY | os.O_CREAT, 0o600)
            try:
                os.write(fd, bytes(SECTOR))
                os.fdatasync(fd)
            finally:
                os.close(fd)

        await trio.to_thread.run_sync(work, abandon_on_cancel=True)

    async def operation_counter(self, path: Path) -> Callable[[], int]:
        return await trio.to_thread.run_sync(operation_counter, path, abandon_on_cancel=True)

    async def space(self, path: Path) -> tuple[int, int]:
        def work() -> tuple[int, int]:
            return _space(next(p for p in (path, *path.absolute().parents) if p.exists()))

        return await trio.to_thread.run_sync(work, abandon_on_cancel=True)


class RealFolder:
    """The lock is on the folder itself, so that taking it changes nothing on the disk."""

    def __init__(self, path: Path, *, read_only: bool = False, lock: bool = True) -> None:
        self._path = path
        self._flags = os.O_RDONLY if read_only else os.O_RDWR
        self._fd = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            if lock:
                _lock(self._fd, fcntl.LOCK_SH if read_only else fcntl.LOCK_EX)
        except OSError:
            os.close(self._fd)
            raise
        self._handles: set[File | Table] = set()
        self._guard = threading.Lock()
        self._users = 1  # the owner, and each piece of work that is running
        self._closed = False
        self._synced: int | None = None  # an eventfd
        self._shm_counter: ShmCounter | None = None
        self._space, self._space_until = (0, 0), 0.0

    async def run(self, work: Callable[[], T], timeout: float) -> T:
        if self._closed:
            raise OSError(errno.EBADF, "the folder is closed")

        def counted() -> T:
            try:
                return work()
            finally:
                self._leave()

        await trio.lowlevel.checkpoint_if_cancelled()
        with self._guard:
            self._users += 1
        return await _in_thread(counted, timeout)

    async def sync_file(self, file: File, timeout: float) -> None:
        assert isinstance(file, RealFile)
        if not self._closed and hasattr(os, "eventfd"):
            if self._synced is None:
                self._synced = os.eventfd(0, os.EFD_CLOEXEC | os.EFD_NONBLOCK)
            if await sync_data(file.fileno(), self._synced, timeout):
                return
        await self.run(file.sync, timeout)

    def open(self, name: str, *, create: bool = False) -> File:
        flags = self._flags | os.O_CREAT if create else self._flags
        try:
            fd = os.open(name, flags, 0o600, dir_fd=self._fd)
        except FileNotFoundError:
            if not create:
                raise
            for parent in reversed(Path(name).parents[:-1]):
                with contextlib.suppress(FileExistsError):
                    os.mkdir(parent, 0o700, dir_fd=self._fd)
            fd = os.open(name, flags, 0o600, dir_fd=self._fd)
        file = RealFile(fd, self._handles.discard)
        self._handles.add(file)
        return file

    def open_table(self, name: str, *, create: bool = False) -> Table:
        from fom.machine.linux.table import RealTable  # a mount has no use for SQLite

        if create:
            self.open(name, create=True).close()  # so that only its owner can read it
        table = RealTable(self._path / name, create, self._handles.discard)
        self._handles.add(table)
        return table

    def names(self, name: str) -> list[str]:
        return _names(self._path / name)

    def remove(self, name: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(name, dir_fd=self._fd)

    def rename(self, name: str, new_name: str) -> None:
        os.replace(name, new_name, src_dir_fd=self._fd, dst_dir_fd=self._fd)

    def sync(self, names: Collection[str]) -> None:
        if len(names) > _SYNC_ONE_BY_ONE and _SYNCFS_REPORTS_ERRORS:
            sync_file_system(self._fd)
            return
        folders = {str(parent) for name in names for parent in Path(name).parents}
        for name in (*names, *folders):
            with contextlib.suppress(FileNotFoundError):
                _sync(name, self._fd)

    def space(self) -> tuple[int, int]:
        now = time.monotonic()
        if now > self._space_until:
            self._space = _space(self._fd)
            self._space_until = (
                now + _SPACE_CACHE_SECONDS if self._space[1] > _AMPLE_FREE_BYTES else 0.0
            )
        return self._space

    def shm_counter(self) -> memoryview:
        if self._shm_counter is None:
            self._shm_counter = ShmCounter(self._path, os.fstat(self._fd).st_ino)
        return self._shm_counter.cell

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            if self._synced is not None:
                os.close(self._synced)
            self._leave()

    def _leave(self) -> None:
        # Work that hangs may wake at any time: until then its descriptors must not be reused,
        # and nobody else may have the folder.
        with self._guard:
            self._users -= 1
            if self._users:
                return
        for handle in list(self._handles):
            with contextlib.suppress(OSError):
                handle.close()
        if self._shm_counter is not None:
            self._shm_counter.close()
        fd, self._fd = self._fd, -1
        os.close(fd)


async def _in_thread(
    work: Callable[[], T], timeout: float, unwanted: Callable[[T], None] | None = None
) -> T:
    """Run `work` in a thread. `unwanted` disposes of a result that arrives too late.

    `trio.to_thread` shares one limit among all callers, which a hung disk would use up. So this
    starts the thread with trio's public low-level API, which has no limit.
    """
    token = trio.lowlevel.current_trio_token()
    done = trio.Event()
    results: list[T] = []
    errors: list[BaseException] = []
    abandoned = False

    def discard() -> None:
        if abandoned and results and unwanted is not None:
            unwanted(results.pop())

    def arrive() -> None:
        done.set()
        discard()

    def call() -> None:
        try:
            results.append(work())
        except BaseException as error:
            errors.append(error)

    def deliver(_: object) -> None:
        with contextlib.suppress(trio.RunFinishedError):
            token.run_sync_soon(arrive)

    trio.lowlevel.start_thread_soon(call, deliver)
    try:
        for _ in range(TIMEOUT_PARTS):
            with trio.move_on_after(timeout / TIMEOUT_PARTS):
                await done.wait()
                break
        else:
            raise TimeoutError(errno.ETIMEDOUT, f"no answer in {timeout:g} s")
    except BaseException:
        abandoned = True
        discard()
        raise
    if errors:
        raise errors.pop()
    return results.pop()


def _lock(fd: int, kind: int) -> None:
    deadline = time.monotonic() + _LOCK_WAIT_SECONDS
    while True:
        try:
            return fcntl.flock(fd, kind | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.01)


def _names(path: Path) -> list[str]:
    try:
        return sorted(os.listdir(path))
    except (FileNotFoundError, NotADirectoryError):
        return []


def _sync(path: Path | str, folder: int | None = None) -> None:
    fd = os.open(path, os.O_RDONLY, dir_fd=folder)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)


def _space(where: Path | int) -> tuple[int, int]:
    usage = os.statvfs(where)
    free = usage.f_bavail
    if usage.f_favail < min(usage.f_files // 8, _FEW_INODES):
        free = min(free, usage.f_favail)  # a disk that is running out of inodes is full too
    return usage.f_blocks * usage.f_frsize, free * usage.f_frsize
