"""One number in the host's shared memory, which outlives a process and depends on no disk."""

import contextlib
import hashlib
import logging
import mmap
import os
from pathlib import Path

log = logging.getLogger(__name__)

SHARED_MEMORY = Path("/dev/shm")
_SIZE = 8


class ShmCounter:
    def __init__(self, folder: Path, inode: int) -> None:
        name = hashlib.sha256(b"%d:%s" % (inode, os.fsencode(folder.absolute()))).hexdigest()
        self._path = SHARED_MEMORY / f"goldrush-{name[:32]}"
        try:
            self._map = _map(self._path)
        except OSError as error:
            log.warning("cannot keep %s for %s: %s", self._path, folder, error.strerror)
            self._map = mmap.mmap(-1, _SIZE)
        self.cell = memoryview(self._map).cast("Q")

    def close(self) -> None:
        """Unmap the counter. A value of 0 means the same as no file, so that file is removed."""
        if not self.cell[0]:
            with contextlib.suppress(OSError):
                self._path.unlink()
        self.cell.release()
        self._map.close()


def _map(path: Path) -> mmap.mmap:
    fd = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    try:
        found = os.fstat(fd)
        if (found.st_uid, found.st_nlink) != (os.geteuid(), 1):  # anyone can write in that folder
            raise PermissionError(0, "it belongs to someone else")
        os.posix_fallocate(fd, 0, _SIZE)  # or, with shared memory full, a store would be SIGBUS
        return mmap.mmap(fd, _SIZE)
    finally:
        os.close(fd)
