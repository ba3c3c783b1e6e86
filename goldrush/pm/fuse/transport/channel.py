"""Our own use of /dev/fuse, beside pyfuse3's: raw requests, their replies, and notifications."""

import ctypes
import importlib.util
import logging
import mmap
import os
from collections.abc import Callable, Mapping
from errno import EIO
from typing import Any, NamedTuple, TypeVar

from fom.base.errors import UserError
from goldrush.pm.fuse.transport import wire
from goldrush.pm.fuse.transport.requests import FuseRequest, InitRequest
from goldrush.pm.fuse.transport.wire import InitFlag, Opcode

log = logging.getLogger(__name__)

MAX_BACKGROUND = 64  # read-ahead, direct and mapped I/O requests in flight
READ_AHEAD_BYTES = 4 << 20

_Callback = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_uint32)


def _load_shim() -> ctypes.CDLL:
    spec = importlib.util.find_spec("goldrush.pm.fuse.transport._shim")
    try:
        if spec is None or spec.origin is None:
            raise OSError("it was not built")
        return ctypes.CDLL(spec.origin, os.RTLD_GLOBAL)
    except OSError as error:
        raise UserError(
            f"cannot load the FUSE shim: {error}; install libfuse3-dev and a C compiler, "
            "then install goldrush again"
        ) from None


# The shim reads every request into this buffer, so the next request overwrites it.
_buffer = mmap.mmap(-1, wire.MAX_TRANSFER_BYTES + 2 * mmap.PAGESIZE, flags=mmap.MAP_PRIVATE)
_shim = _load_shim()
# While this is set, the shim polls briefly for the next request before it reports that none waits.
may_spin = ctypes.c_int.in_dll(_shim, "goldrush_may_spin")
# While this is clear, the shim answers FLUSH by itself.
_wants_flush = ctypes.c_int.in_dll(_shim, "goldrush_has_locks")

Parsed = TypeVar("Parsed", bound=FuseRequest)


def parse_current(kind: type[Parsed]) -> Parsed:
    """Parse the request that was read last. No await may come between that read and this call."""
    return kind.parse(_buffer)


def last_read_found_request() -> bool:
    """The shim clears the opcode, which follows the 4 bytes of length, when it reads nothing."""
    return _buffer[4] != 0


class RawHandler(NamedTuple):
    """How the requests of one opcode are handled without pyfuse3. `handle` must not block."""

    kind: type[FuseRequest]
    handle: Callable[[Any], None]


class Channel:
    """The connection to the kernel. There is one in a process, since the shim's state is global.

    This module must be imported before pyfuse3, or libfuse's functions are bound instead of the
    shim's.
    """

    def __init__(self) -> None:
        self.minor = 0  # the kernel's protocol version; it stays 0 if the shim sees no request
        self.expires_names = False  # whether the kernel can expire a name without removing it
        self.drops_pages_on_direct_write = False
        self._flush_reasons: set[str] = set()
        self._fd = -1
        self._handlers: Mapping[int, RawHandler] = {}
        self._callback = _Callback(self._intercept)

    def connect(self, fd: int, handlers: Mapping[int, RawHandler]) -> None:
        """Have `handlers` called for their opcodes, instead of pyfuse3."""
        self._fd = fd
        self._handlers = handlers
        os.set_blocking(fd, False)
        found = _shim.goldrush_intercept(
            ctypes.byref(ctypes.c_char.from_buffer(_buffer)),
            ctypes.c_size_t(len(_buffer)),
            ctypes.c_uint64(sum(1 << opcode for opcode in (Opcode.INIT, *handlers))),
            self._callback,
        )
        if not found:
            raise UserError("the FUSE shim does not fit this libfuse; install goldrush again")

    def disconnect(self) -> None:
        self._fd = -1

    def want_flush(self, reason: str, wanted: bool) -> None:
        """FLUSH reaches its handler only while some reason wants it. Else the shim answers it."""
        (self._flush_reasons.add if wanted else self._flush_reasons.discard)(reason)
        _wants_flush.value = bool(self._flush_reasons)

    def reply(self, unique: int, body: bytes = b"", errno: int = 0) -> None:
        self._write(wire.OUT.pack(wire.OUT.size + len(body), -errno, unique) + body)

    def drop_attributes(self, ino: int) -> None:
        """Invalidate an inode's attributes, and any that are on their way to it.

        This takes no lock.
        """
        self._notify(wire.INVAL_INODE, wire.INVAL_INODE_OUT.pack(ino, -1, 0))

    def drop_pages(self, ino: int, offset: int = 0, length: int = 0) -> None:
        """Invalidate pages and attributes.

        It waits for page locks, so never call it on the event loop.
        """
        self._notify(wire.INVAL_INODE, wire.INVAL_INODE_OUT.pack(ino, offset, length))

    def store(self, ino: int, offset: int, data: bytes) -> None:
        """Put data into the page cache, and extend the file to hold it. It waits for page locks."""
        self._notify(wire.STORE, wire.STORE_OUT.pack(ino, offset, len(data)) + data)

    def drop_name(self, directory: int, name: bytes, flags: int = 0) -> None:
        """Invalidate a name. It waits for the directory's lock, so call it only in a thread."""
        body = wire.INVAL_ENTRY_OUT.pack(directory, len(name), flags) + name + b"\0"
        self._notify(wire.INVAL_ENTRY, body)

    def prune(self, ino: int) -> None:
        """Have the kernel forget an inode unless it is in use. Needs PRUNE_MINOR."""
        self._notify(wire.PRUNE, wire.PRUNE_OUT.pack(1, ino))

    def _notify(self, code: int, body: bytes) -> None:
        self._write(wire.OUT.pack(wire.OUT.size + len(body), code, 0) + body)

    def _write(self, message: bytes) -> None:
        try:
            if self._fd >= 0:
                os.write(self._fd, message)
        except OSError:
            pass  # the inode, the name, the request or the whole mount is gone

    def _intercept(self, opcode: int) -> bool:
        """Handle a request for the shim. Returns whether to keep it from libfuse."""
        if opcode == Opcode.INIT:
            self._negotiate(parse_current(InitRequest))
            return False  # libfuse must see it too; the kernel ignores its second answer
        kind, handle = self._handlers[opcode]
        try:
            handle(kind.parse(_buffer))
        except Exception:
            log.exception("request %s failed", Opcode(opcode).name)
            self.reply(parse_current(FuseRequest).unique, errno=EIO)
        return True

    def _negotiate(self, request: InitRequest) -> None:
        """Answer INIT before libfuse does, since libfuse 3.14 cannot ask for all that we need."""
        self.minor, offered = request.minor, request.features
        if offered & InitFlag.INIT_EXT:
            offered |= request.more_features << 32
        features = offered & sum(InitFlag)
        self.expires_names = bool(features & InitFlag.HAS_EXPIRE_ONLY)
        # Linux 6.6 began to drop them in order to offer this feature.
        self.drops_pages_on_direct_write = bool(features & InitFlag.DIRECT_IO_ALLOW_MMAP)
        answer = wire.INIT_OUT.pack(
            wire.MAJOR,
            min(self.minor, wire.MINOR),
            READ_AHEAD_BYTES,
            features & 0xFFFFFFFF,
            MAX_BACKGROUND,
            MAX_BACKGROUND * 3 // 4,
            wire.MAX_TRANSFER_BYTES - mmap.PAGESIZE,  # so that an unaligned buffer's pages fit
            1,  # times are exact to the nanosecond
            wire.MAX_TRANSFER_BYTES // mmap.PAGESIZE,
            0,
            features >> 32,
        )
        self.reply(request.unique, answer)
