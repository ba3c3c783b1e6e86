"""One connection to the kernel: the features agreed on it, its replies, and its notifications."""

import mmap
import os

import trio

from goldrush.pm.fuse.transport import wire
from goldrush.pm.fuse.transport.requests import InitRequest
from goldrush.pm.fuse.transport.wire import InitFlag
from goldrush.pm.restart.log import RestartLog
from goldrush.pm.restart.notes import Negotiated

MAX_BACKGROUND = 64  # read-ahead, direct and mapped I/O requests in flight
READ_AHEAD_BYTES = 4 << 20
_COPY_BYTES = 16 << 10  # a longer body is not worth joining to its header


class Channel:
    """The descriptor of /dev/fuse that serves one mount."""

    def __init__(self, log: RestartLog) -> None:
        self.log = log
        self.fd = -1
        self.number = 0  # tells its requests from those of the process's other mounts
        self.negotiated = trio.Event()
        self.minor = 0  # the kernel's protocol version
        self.features = 0  # the `InitFlag`s that both sides have
        self.expires_names = False  # whether the kernel can expire a name without removing it
        self.drops_pages_on_direct_write = False
        self.wants_flush = False  # if not, the shim answers FLUSH by itself
        self.has_acls = False  # whether the volume has any; if not, the shim answers for them
        self._flush_reasons: set[str] = set()

    def connect(self, fd: int, number: int) -> None:
        self.fd, self.number = fd, number

    def disconnect(self) -> None:
        self.fd = -1

    def note_acls(self) -> None:
        if not self.has_acls:
            self.has_acls = True
            self.log.write(self.as_note())

    def as_note(self) -> Negotiated:
        return Negotiated(self.minor, self.features, self.has_acls)

    def want_flush(self, reason: str, wanted: bool) -> None:
        """FLUSH reaches its handler only while some reason wants it."""
        (self._flush_reasons.add if wanted else self._flush_reasons.discard)(reason)
        self.wants_flush = bool(self._flush_reasons)

    def reply(self, unique: int, body: bytes = b"", errno: int = 0) -> None:
        self.log.finish(unique)
        head = wire.OUT.pack(wire.OUT.size + len(body), -errno, unique)
        try:
            if len(body) < _COPY_BYTES:
                os.write(self.fd, head + body)
            else:
                os.writev(self.fd, (head, body))
        except OSError:
            pass  # the request or the whole mount is gone

    def awaits_reply(self, unique: int) -> bool:
        """Whether the kernel still waits for the answer to a request that has been read.

        A successful reply to a request's interrupt does nothing, but fails if the request is gone.
        """
        return self._write(wire.OUT.pack(wire.OUT.size, 0, unique | wire.INTERRUPT_BIT))

    def knows(self, ino: int) -> bool:
        """Whether the kernel has this inode in its cache. It drops the attributes if so."""
        return self._notify(wire.INVAL_INODE, wire.INVAL_INODE_OUT.pack(ino, -1, 0))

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

    def _notify(self, code: int, body: bytes) -> bool:
        return self._write(wire.OUT.pack(wire.OUT.size + len(body), code, 0) + body)

    def _write(self, message: bytes) -> bool:
        try:
            os.write(self.fd, message)
        except OSError:
            return False  # the inode, the name, the request or the whole mount is gone
        return True

    def agree(self, minor: int, features: int) -> None:
        self.minor, self.features = minor, features
        self.expires_names = bool(features & InitFlag.HAS_EXPIRE_ONLY)
        # Linux 6.6 began to drop them in order to offer this feature.
        self.drops_pages_on_direct_write = bool(features & InitFlag.DIRECT_IO_ALLOW_MMAP)
        if minor:
            self.negotiated.set()

    async def negotiate(self, request: InitRequest) -> bytes:
        """Answer INIT, which is the first request of a mount."""
        offered = request.features
        if offered & InitFlag.INIT_EXT:
            offered |= request.more_features << 32
        features = offered & sum(InitFlag)
        self.agree(request.minor, features)
        self.log.staged.append(self.as_note())
        return wire.INIT_OUT.pack(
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
