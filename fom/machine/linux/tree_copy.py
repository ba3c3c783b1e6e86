"""Makes one directory tree a durable copy of another, skipping the files that it already has."""

import os
import shutil
import time
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path

from fom.base import files
from fom.machine.linux.file import RealFile, sync_file_system

PIECE_BYTES = 1 << 20
SYNC_EVERY_BYTES = 32 << 20  # so that a large copy never fills the page cache with dirty pages
# File systems keep times coarsely, so a file that has just changed may change again and keep its
# time. Such a file is copied again in the next pass.
SETTLED_NS = 2_000_000_000


class TreeCopy:
    """One pass. A copy that is sure to be exact gets the ctime of its original as its mtime.

    The source may change meanwhile. The result is exact for a pass in which it does not.
    """

    def __init__(self, check_cancelled: Callable[[], None], *, sync_each: bool) -> None:
        self._check_cancelled = check_cancelled
        self._sync_each = sync_each  # for kernels whose syncfs reports no errors
        self._copied = self._synced = 0

    def run(self, source: Path, target: Path) -> int:
        """Return how many bytes had to be copied."""
        files.make_folder(target)
        top = os.open(target, os.O_RDONLY | os.O_DIRECTORY)
        try:
            self._copy_folder(source, target)
            sync_file_system(top)
        finally:
            os.close(top)
        return self._copied

    def _copy_folder(self, source: Path, target: Path) -> None:
        originals, copies = _entries(source), _entries(target)
        for name, copy in copies.items():
            if name not in originals or originals[name].is_dir() != copy.is_dir():
                shutil.rmtree(copy) if copy.is_dir() else os.unlink(copy)
        for name, original in originals.items():
            self._check_cancelled()
            if original.is_dir():
                (target / name).mkdir(0o700, exist_ok=True)
                self._copy_folder(source / name, target / name)
            else:
                self._copy_file(source / name, target / name)

    def _copy_file(self, source: Path, target: Path) -> None:
        try:
            fd = os.open(source, os.O_RDONLY)
        except FileNotFoundError:  # It has been removed since its directory was listed.
            return
        with closing(RealFile(fd, lambda _: None)) as original:
            found = os.fstat(fd)
            is_settled = time.time_ns() - found.st_ctime_ns > SETTLED_NS
            with suppress(FileNotFoundError):
                old = target.stat()
                if (old.st_size, old.st_mtime_ns) == (found.st_size, found.st_ctime_ns):
                    return
                target.unlink()
            new = os.open(target, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
            with closing(RealFile(new, lambda _: None)) as copy:
                if 0 < found.st_size <= 512 * found.st_blocks:  # Keep space that was reserved.
                    copy.allocate(found.st_size)
                self._copy_data(original, copy)
                os.ftruncate(new, found.st_size)
                os.utime(new, ns=(0, found.st_ctime_ns if is_settled else 0))
                if self._sync_each:
                    copy.sync()

    def _copy_data(self, original: RealFile, copy: RealFile) -> None:
        for start, end in original.extents():
            for offset in range(start, end, PIECE_BYTES):
                self._check_cancelled()
                piece = original.read(offset, min(PIECE_BYTES, end - offset))
                copy.write(offset, piece)
                self._copied += len(piece)
                if self._copied - self._synced >= SYNC_EVERY_BYTES:
                    sync_file_system(copy.fileno())
                    self._synced = self._copied


def tree_bytes(path: Path) -> int:
    """The space that the files under a directory take. They may come and go meanwhile."""
    total = 0
    for entry in _entries(path).values():
        with suppress(FileNotFoundError):
            total += tree_bytes(Path(entry)) if entry.is_dir() else 512 * entry.stat().st_blocks
    return total


def _entries(path: Path) -> dict[str, os.DirEntry[str]]:
    try:
        with os.scandir(path) as found:
            return {entry.name: entry for entry in found}
    except FileNotFoundError:
        return {}
