"""`fdatasync` through Linux's asynchronous I/O, which costs far less than a Python thread."""

import ctypes
import errno
import functools
import itertools
import os
import struct

import trio

# The system calls io_setup, io_submit and io_getevents.
_CALLS = {"x86_64": (206, 209, 208), "aarch64": (0, 2, 4)}
_MOST_AT_ONCE = 64
_FDSYNC, _WITH_EVENTFD = 3, 1
_REQUEST = struct.Struct("=Q8xH2xI32xII")  # name, command, file, flags, eventfd
_EVENT = struct.Struct("=Q8xq8x")  # name, result
# A timeout is waited in this many parts, so that a process which was stopped for a while loses only
# one part of it.
TIMEOUT_PARTS = 4

_syscall = ctypes.CDLL(None).syscall
_long = ctypes.c_long


class _Queue:
    """The process's one AIO context. The kernel limits their number, and closing one is slow."""

    def __init__(self, context: ctypes.c_ulong, submit: int, reap: int) -> None:
        self.results: dict[int, int | None] = {}  # of the requests that someone waits for
        self._context, self._submit, self._reap = context, _long(submit), _long(reap)
        self._names = itertools.count(1)
        self._request = ctypes.create_string_buffer(_REQUEST.size)
        self._requests = ctypes.pointer(ctypes.c_void_p(ctypes.addressof(self._request)))
        self._events = ctypes.create_string_buffer(_MOST_AT_ONCE * _EVENT.size)

    def submit(self, fd: int, eventfd: int) -> int | None:
        name = next(self._names)
        _REQUEST.pack_into(self._request, 0, name, _FDSYNC, fd, _WITH_EVENTFD, eventfd)
        if _syscall(self._submit, self._context, _long(1), self._requests) != 1:
            return None
        self.results[name] = None
        return name

    def collect(self) -> None:
        count = _MOST_AT_ONCE
        while count == _MOST_AT_ONCE:
            count = _syscall(self._reap, self._context, _long(0), _long(count), self._events, None)
            for index in range(count):
                name, result = _EVENT.unpack_from(self._events, index * _EVENT.size)
                if name in self.results:
                    self.results[name] = result


@functools.cache
def _queue_of(pid: int) -> _Queue | None:
    calls, context = _CALLS.get(os.uname().machine), ctypes.c_ulong(0)
    if calls is None or ctypes.sizeof(_long) != 8:
        return None
    if _syscall(_long(calls[0]), _long(_MOST_AT_ONCE), ctypes.byref(context)) != 0:
        return None
    return _Queue(context, *calls[1:])


async def sync_data(fd: int, eventfd: int, timeout: float) -> bool:
    """False, with nothing done, if the kernel refuses it. One task at a time per `eventfd`."""
    queue = _queue_of(os.getpid())
    name = queue.submit(fd, eventfd) if queue else None
    if queue is None or name is None:
        return False
    try:
        for _ in range(TIMEOUT_PARTS):
            with trio.move_on_after(timeout / TIMEOUT_PARTS):
                while (result := queue.results[name]) is None:
                    await trio.lowlevel.wait_readable(eventfd)
                    os.eventfd_read(eventfd)
                    queue.collect()
                if result < 0:
                    raise OSError(-result, os.strerror(-result))
                return True
        raise TimeoutError(errno.ETIMEDOUT, f"no answer in {timeout:g} s")
    finally:
        del queue.results[name]
