"""Files and folders on one machine."""

from collections.abc import Callable, Collection
from pathlib import Path
from typing import Protocol, TypeVar

from fom.base.buffer import Buffer

T = TypeVar("T")

SECTOR = 512  # a power cut leaves each of these either old or new


class TableDamaged(Exception):
    """The database's own structure makes no sense."""


class File(Protocol):
    def read(self, offset: int, length: int) -> bytes:
        """Fewer bytes only at the end of the file."""

    def read_cached(self, offset: int, length: int) -> Buffer:
        """As `read`, but it may stop short rather than wait for the disk."""

    def write(self, offset: int, *data: Buffer) -> None: ...

    def punch(self, offset: int, length: int) -> None:
        """Make a range read as zeros, and give its space back."""

    def allocate(self, size: int) -> None:
        """Give a file that holds no data this size, and disk space for all of it.

        After an error it has the size that it had.
        """

    def extents(self) -> list[tuple[int, int]]:
        """The start and end of each range that is not a hole."""

    def size(self) -> int: ...

    def sync(self) -> None:
        """If this fails, what was written may still be readable, yet never reach the disk."""

    def close(self) -> None: ...


class Table(Protocol):
    """An ordered map in a database. Other handles see its changes from `commit` on."""

    def floor(self, key: bytes) -> tuple[bytes, bytes] | None:
        """The item with the greatest key that is at most `key`."""

    def above(self, key: bytes) -> bytes | None:
        """The least key that is greater than `key`."""

    def put(self, key: bytes, value: bytes) -> None: ...

    def delete(self, key: bytes) -> None: ...

    def commit(self) -> None:
        """Atomic and durable. The handle that created the table leaves it all in the one file."""

    def close(self) -> None:
        """Drops what was not committed."""


class Folder(Protocol):
    """A folder that this process has locked. Names are relative to it.

    The plain calls here, and those of its files and tables, may block and raise OSError. Off the
    hot path, make them inside `run`.
    """

    async def run(self, work: Callable[[], T], timeout: float) -> T:
        """Call `work` off the event loop. After TimeoutError or a cancellation it may go on."""

    async def sync_file(self, file: File, timeout: float) -> None:
        """As running `file.sync`, but cheaper. One task at a time, and not across `close`."""

    def open(self, name: str, *, create: bool = False) -> File:
        """Creating a file also makes the folders above it."""

    def open_table(self, name: str, *, create: bool = False) -> Table:
        """The database may keep more files whose names begin with `name`."""

    def names(self, name: str) -> list[str]:
        """What is in a folder, sorted; nothing if it does not exist."""

    def remove(self, name: str) -> None:
        """Remove a file, if it exists."""

    def rename(self, name: str, new_name: str) -> None: ...

    def sync(self, names: Collection[str]) -> None:
        """Make these files durable as they are now: their contents, presence or absence."""

    def space(self) -> tuple[int, int]:
        """The total and the free bytes of its file system. It does not wait for the disk."""

    def shm_counter(self) -> memoryview:
        """Return a counter, at first 0, that this directory keeps until the machine restarts.

        It is in shared memory. Writing it costs no system call, and it outlives both a killed
        process and a failed disk.
        """

    def close(self) -> None:
        """Close its files and tables and unlock it, as soon as no `work` is running."""


class Disk(Protocol):
    """Any call may raise OSError."""

    async def open_folder(self, path: Path, timeout: float) -> Folder:
        """Make a folder if need be, and lock it. BlockingIOError if another has it locked."""

    async def peek_folder(self, path: Path, timeout: float) -> Folder:
        """Open an existing directory for reading only, with no lock. Its files may be changing."""

    async def read_file(self, path: Path) -> bytes | None:
        """The whole of a small file, or None if it does not exist."""

    async def replace_file(self, path: Path, content: bytes) -> None:
        """Write a small file atomically and durably, making its folder if need be."""

    async def list_folder(self, path: Path) -> list[str]:
        """The names in a folder, sorted; none if it does not exist."""

    async def remove_tree(self, path: Path) -> None: ...

    async def rename_tree(self, path: Path, new_path: Path) -> None:
        """Move a folder within its file system, atomically and durably, if it exists."""

    async def copy_tree(self, source: Path, target: Path) -> int:
        """Make `target` a durable copy of `source`, and return the bytes that had to be copied.

        A second call copies only the files that have changed. The copy is exact if `source` does
        not change during the last call.
        """

    async def tree_bytes(self, path: Path) -> int:
        """The space that the files under a folder take."""

    async def device_of(self, path: Path) -> int:
        """A number for the file system that holds a folder, which must exist."""

    async def sync_scratch_file(self, path: Path) -> None:
        """Overwrite the start of a file that nobody reads, and wait until the disk has it."""

    async def operation_counter(self, path: Path) -> Callable[[], int]:
        """A function that counts all programs' reads and writes on the disk that holds `path`."""

    async def space(self, path: Path) -> tuple[int, int]:
        """The total and the free bytes of the file system that holds `path`."""
