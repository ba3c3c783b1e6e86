"""A disk in memory that can lose power, fill up, fail, hang and rot."""

import bisect
import errno
import os
from collections.abc import Callable, Collection
from pathlib import Path
from random import Random
from typing import TypeVar

import trio

from fom.base.buffer import Buffer
from fom.machine.disk import File, Table
from tools.lib.simulator.world.file_content import PAGE, Content

T = TypeVar("T")


def _error(number: int) -> OSError:
    return OSError(number, os.strerror(number))


class SimDisk:
    """One host's disk. Set the public fields at any time to make a fault begin or end."""

    def __init__(self, random: Random, capacity: int = 1 << 36) -> None:
        self.random = random
        self.capacity = capacity
        self.latency = 0.002  # the longest that work off the event loop takes
        self.cold = 0.1  # the share of reads that the page cache cannot answer
        self.failing = False  # every read, write and sync gives EIO
        self.failing_syncs = False
        self.hanging = False
        self.on_step: Callable[[], None] | None = None  # called before every write and sync
        self.written = 0  # bytes, ever
        self.used = 0
        self.files: dict[str, Content] = {}
        # Of each name that changed since it was last synced: what it named, the durable first.
        self._former: dict[str, list[Content | None]] = {}
        self._locks: dict[str, SimFolder] = {}
        self.memos: dict[str, memoryview] = {}  # by folder, in the host's memory

    def crash(self) -> None:
        """The process that used the disk is dead: its handles fail, and its locks are free."""
        for folder in list(self._locks.values()):
            folder.close()

    def power_cut(self) -> None:
        self.crash()
        after = self.after_power_cut(self.random)
        self.files, self._former, self.used = after.files, {}, after.used
        self.memos = {}

    def after_power_cut(self, random: Random) -> "SimDisk":
        """Another disk, as this one might be if the power went now."""
        after = SimDisk(random, self.capacity)
        named: dict[str, Content | None] = dict(self.files)
        for name, former in self._former.items():
            named[name] = random.choice([*former, named.get(name)])
        after.files = {
            name: content.after_power_cut(random) for name, content in named.items() if content
        }
        after.used = sum(content.used() for content in after.files.values())
        return after

    def evict(self) -> None:
        """Memory runs short, and the page cache drops what failed syncs did not write."""
        for content in self.files.values():
            content.evict()
        self.used = sum(content.used() for content in self.files.values())

    def fill(self, free: int = 0) -> None:
        """Leave this many bytes free, as if another program had taken the rest."""
        self.capacity = self.used + free

    def rot(self, under: Path | str = "/") -> str | None:
        """Flip one stored byte of a file at or under a path, and return the file's name."""
        found = ((name, self.files[name]) for name in self.under(str(under)))
        names = [name for name, content in found if content.pages or content.items]
        if not names:
            return None
        name = self.random.choice(names)
        content = self.files[name]
        if content.items:
            content.flip(self.random.randrange(content.used()))
        else:
            content.flip(self.random.randrange(*self.random.choice(content.extents())))
        return name

    async def open_folder(self, path: Path, timeout: float) -> "SimFolder":
        await self.wait(timeout)
        self.check()
        name = str(path)
        if name in self._locks:
            raise _error(errno.EAGAIN)
        self._locks[name] = SimFolder(self, name, lambda: self._locks.pop(name))
        return self._locks[name]

    async def peek_folder(self, path: Path, timeout: float) -> "SimFolder":
        await self.wait(timeout)
        self.check()
        return SimFolder(self, str(path), lambda: None)

    async def read_file(self, path: Path) -> bytes | None:
        await self.wait()
        self.check()
        content = self.files.get(str(path))
        return None if content is None else content.read(0, content.size)

    async def replace_file(self, path: Path, content: bytes) -> None:
        await self.wait()
        self.step()
        new = Content()
        self.take(new.missing(0, len(content)))
        new.write(0, content)
        self.sync(new)
        self.name(str(path), new)
        self.sync_name(str(path))

    async def list_folder(self, path: Path) -> list[str]:
        await self.wait()
        return self.names(str(path))

    async def remove_tree(self, path: Path) -> None:
        await self.wait()
        self.step()
        for name in self.under(str(path)):
            self.name(name, None)

    async def rename_tree(self, path: Path, new_path: Path) -> None:
        await self.wait()
        self.step()
        for name in self.under(str(path)):
            new_name = str(new_path) + name.removeprefix(str(path))
            self.files[new_name] = self.files.pop(name)
            self.sync_name(name)
            self.sync_name(new_name)

    async def copy_tree(self, source: Path, target: Path, origin: "SimDisk | None" = None) -> int:
        origin, copied = origin or self, 0
        await origin.wait()
        origin.check()
        names = {str(target) + n.removeprefix(str(source)): n for n in origin.under(str(source))}
        for name in sorted({*names, *self.under(str(target))}):
            await self.wait()
            self.step()
            original = origin.files.get(names.get(name, ""))
            copy = None if original is None else original.duplicate()
            self.name(name, None)
            if copy is not None:
                self.take(copy.used())
                self.name(name, copy)
                self.sync(copy)
                copied += copy.used()
            self.sync_name(name)
        return copied

    async def tree_bytes(self, path: Path) -> int:
        await self.wait()
        return sum(self.files[name].used() for name in self.under(str(path)))

    async def device_of(self, path: Path) -> int:
        await self.wait()
        return 0

    async def sync_scratch_file(self, path: Path) -> None:
        await self.wait()
        self.check()

    async def operation_counter(self, path: Path) -> Callable[[], int]:
        return lambda: 0

    async def space(self, path: Path) -> tuple[int, int]:
        await self.wait()
        return self.capacity, max(0, self.capacity - self.used)

    # The rest is for its own folders, files and tables.

    async def wait(self, timeout: float = float("inf")) -> None:
        await trio.sleep(self.random.random() * self.latency)
        waited = 0.0
        while self.hanging:
            if waited >= timeout:
                raise TimeoutError(errno.ETIMEDOUT, f"no answer in {timeout:g} s")
            await trio.sleep(0.1)
            waited += 0.1

    def check(self) -> None:
        if self.failing:
            raise _error(errno.EIO)

    def step(self) -> None:
        if self.on_step is not None:
            self.on_step()
        self.check()

    def take(self, space: int) -> None:
        if space > 0 and self.used + space > self.capacity:
            raise _error(errno.ENOSPC)
        self.used += space

    def sync(self, content: Content) -> None:
        if self.on_step is not None:
            self.on_step()
        if self.failing or self.failing_syncs:
            content.fail_sync()
            raise _error(errno.EIO)
        content.sync()

    def name(self, name: str, content: Content | None) -> None:
        old = self.files.pop(name, None)
        self._former.setdefault(name, []).append(old)
        self.used -= old.used() if old else 0
        if content is not None:
            self.files[name] = content

    def sync_name(self, name: str) -> None:
        self._former.pop(name, None)

    def under(self, path: str) -> list[str]:
        prefix = path.rstrip("/") + "/"
        return sorted(name for name in self.files if name == path or name.startswith(prefix))

    def names(self, path: str) -> list[str]:
        self.check()
        inside = [name[len(path) :].lstrip("/") for name in self.under(path) if name != path]
        return sorted({name.split("/")[0] for name in inside})


class SimFolder:
    def __init__(self, disk: SimDisk, path: str, unlock: Callable[[], object]) -> None:
        self.disk = disk
        self._path = path + "/"
        self._unlock = unlock
        self._open = True

    def live(self) -> SimDisk:
        if not self._open:
            raise _error(errno.EBADF)
        return self.disk

    async def run(self, work: Callable[[], T], timeout: float) -> T:
        await self.live().wait(timeout)
        result = work()
        if self.disk.random.random() < 0.5:  # what happens meanwhile may also come after the work
            await self.live().wait(timeout)
        self.live()
        return result

    async def sync_file(self, file: File, timeout: float) -> None:
        await self.run(file.sync, timeout)

    def open(self, name: str, *, create: bool = False) -> File:
        return SimFile(self, self._content(name, create))

    def open_table(self, name: str, *, create: bool = False) -> Table:
        return SimTable(self, self._content(name, create))

    def names(self, name: str) -> list[str]:
        return self.live().names((self._path + name).rstrip("/."))

    def remove(self, name: str) -> None:
        if self._path + name in self.live().files:
            self.disk.step()
            self.disk.name(self._path + name, None)

    def rename(self, name: str, new_name: str) -> None:
        content = self._content(name, False)
        self.disk.step()
        self.disk.name(self._path + new_name, content)
        self.disk.name(self._path + name, None)
        self.disk.used += content.used()

    def sync(self, names: Collection[str]) -> None:
        for name in names:
            self.disk.sync(self.live().files.get(self._path + name) or Content())
            self.disk.sync_name(self._path + name)

    def space(self) -> tuple[int, int]:
        return self.disk.capacity, max(0, self.disk.capacity - self.disk.used)

    def shm_counter(self) -> memoryview:
        return self.live().memos.setdefault(self._path, memoryview(bytearray(8)).cast("Q"))

    def close(self) -> None:
        if self._open:
            self._open = False
            self._unlock()

    def _content(self, name: str, create: bool) -> Content:
        self.live().check()
        name = self._path + name
        if name not in self.disk.files:
            if not create:
                raise _error(errno.ENOENT)
            self.disk.step()
            self.disk.name(name, Content())
        return self.disk.files[name]


class SimFile:
    def __init__(self, folder: SimFolder, content: Content) -> None:
        self._folder = folder
        self._content = content
        self._open = True

    def read(self, offset: int, length: int) -> bytes:
        self._disk().check()
        return self._content.read(offset, length)

    def read_cached(self, offset: int, length: int) -> Buffer:
        disk = self._disk()
        if disk.hanging or disk.random.random() < disk.cold:
            length = disk.random.randrange(length) // PAGE * PAGE
        return self.read(offset, length)

    def write(self, offset: int, *data: Buffer) -> None:
        disk, whole = self._disk(), b"".join(data)
        disk.step()
        disk.take(self._content.missing(offset, len(whole)))
        disk.written += len(whole)
        self._content.write(offset, whole)

    def punch(self, offset: int, length: int) -> None:
        disk, before = self._disk(), self._content.used()
        disk.step()
        self._content.punch(offset, length)
        disk.take(self._content.used() - before)

    def allocate(self, size: int) -> None:
        disk = self._disk()
        disk.step()
        disk.take(size - self._content.allocated)
        self._content.allocated = self._content.size = size

    def extents(self) -> list[tuple[int, int]]:
        self._disk().check()
        return self._content.extents()

    def size(self) -> int:
        return self._content.size

    def sync(self) -> None:
        self._disk().sync(self._content)

    def close(self) -> None:
        self._open = False

    def _disk(self) -> SimDisk:
        assert self._open, "a file was used after it was closed"
        return self._folder.live()


class SimTable:
    """It keeps SQLite's promise, that a commit is atomic and durable, without SQLite's cost."""

    def __init__(self, folder: SimFolder, content: Content) -> None:
        self._folder = folder
        self._stored = self._seen = content
        self._changes: dict[bytes, bytes | None] = {}

    def floor(self, key: bytes) -> tuple[bytes, bytes] | None:
        self._folder.live().check()
        keys = self._seen.keys
        index = bisect.bisect_right(keys, key) - 1
        return None if index < 0 else (keys[index], self._seen.items[keys[index]])

    def above(self, key: bytes) -> bytes | None:
        self._folder.live().check()
        index = bisect.bisect_right(self._seen.keys, key)
        return self._seen.keys[index] if index < len(self._seen.keys) else None

    def put(self, key: bytes, value: bytes) -> None:
        self._change(key, value)

    def delete(self, key: bytes) -> None:
        self._change(key, None)

    def commit(self) -> None:
        disk = self._folder.live()
        disk.sync(self._stored)
        disk.take(self._seen.used() - self._stored.used())
        self._stored.commit(self._changes)
        self.close()

    def close(self) -> None:
        self._seen, self._changes = self._stored, {}

    def _change(self, key: bytes, value: bytes | None) -> None:
        if self._seen is self._stored:
            self._seen = Content()
            self._seen.items, self._seen.keys = dict(self._stored.items), list(self._stored.keys)
        self._seen.commit({key: value})
        self._changes[key] = value
