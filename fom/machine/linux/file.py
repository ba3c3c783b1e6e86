"""One open file of the host."""

import ctypes
import errno
import os
from collections.abc import Callable

from fom.base.buffer import Buffer

_libc = ctypes.CDLL(None, use_errno=True)
_libc.fallocate64.argtypes = (ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64)
_PUNCH_HOLE_KEEP_SIZE = 0x02 | 0x01
_ZEROS = 1 << 20
_IOV_MAX = 1024
_RWF_NOWAIT = 0x08


class RealFile:
    __slots__ = ("_fd", "_on_close")

    def __init__(self, fd: int, on_close: Callable[["RealFile"], None]) -> None:
        self._fd = fd
        self._on_close = on_close

    def fileno(self) -> int:
        return self._fd

    def read(self, offset: int, length: int) -> bytes:
        data = os.pread(self._fd, length, offset)
        while len(data) < length:
            more = os.pread(self._fd, length - len(data), offset + len(data))
            if not more:
                break
            data += more
        return data

    def read_cached(self, offset: int, length: int) -> Buffer:
        buffer = bytearray(length)
        try:
            del buffer[_read_without_waiting(self._fd, buffer, offset) :]
        except BlockingIOError:
            return b""
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.ENOSYS):
                raise
            return self.read(offset, length)  # this file system cannot tell, as tmpfs cannot
        return buffer

    def write(self, offset: int, *data: Buffer) -> None:
        done = os.pwritev(self._fd, data[:_IOV_MAX], offset)
        if done < sum(map(len, data)):
            whole = memoryview(b"".join(data))
            while done < len(whole):
                done += os.pwrite(self._fd, whole[done:], offset + done)

    def punch(self, offset: int, length: int) -> None:
        try:
            _check(_libc.fallocate64(self._fd, _PUNCH_HOLE_KEEP_SIZE, offset, length))
        except OSError as error:
            if error.errno != errno.EOPNOTSUPP:
                raise
            for start, end in self.extents():
                end = min(end, offset + length)
                for at in range(max(start, offset), end, _ZEROS):
                    self.write(at, bytes(min(_ZEROS, end - at)))

    def allocate(self, size: int) -> None:
        before = self.size()
        if size <= before:
            os.ftruncate(self._fd, size)
            return
        try:
            _check(_libc.fallocate64(self._fd, 0, before, size - before))
        except OSError:
            os.ftruncate(self._fd, before)
            raise

    def extents(self) -> list[tuple[int, int]]:
        found: list[tuple[int, int]] = []
        end = 0
        while True:
            try:
                start = os.lseek(self._fd, end, os.SEEK_DATA)
            except OSError as error:
                if error.errno == errno.ENXIO:
                    return found
                raise
            end = os.lseek(self._fd, start, os.SEEK_HOLE)
            found.append((start, end))

    def size(self) -> int:
        return os.fstat(self._fd).st_size

    def sync(self) -> None:
        os.fdatasync(self._fd)

    def close(self) -> None:
        fd, self._fd = self._fd, -1
        if fd >= 0:
            self._on_close(self)
            os.close(fd)


def sync_file_system(fd: int) -> None:
    """Since Linux 5.8 this reports any write that has failed since `fd` was opened."""
    _check(_libc.syncfs(fd))


def _read_without_waiting(fd: int, buffer: bytearray, offset: int) -> int:
    """A Python that was built against an old C library lacks the flag, so then we call libc."""
    if hasattr(os, "RWF_NOWAIT"):
        return os.preadv(fd, (buffer,), offset, os.RWF_NOWAIT)
    if not hasattr(_libc, "preadv64v2"):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))
    if not buffer:
        return 0
    vector = (ctypes.c_size_t * 2)(ctypes.addressof(ctypes.c_char.from_buffer(buffer)), len(buffer))
    count: int = _libc.preadv64v2(fd, vector, 1, ctypes.c_int64(offset), _RWF_NOWAIT)
    _check(min(count, 0))
    return count


def _check(result: int) -> None:
    if result != 0:
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number))
