"""The stream that `snapshot send` writes. docs/format.md describes it.

Each frame's checksum also covers the checksum of the frame before. So a frame that is altered,
lost, repeated, moved or taken from another stream is found, and the last frame vouches for all.
"""

import enum
import struct
from collections.abc import Awaitable, Callable, Sequence

import msgspec
from xxhash import xxh3_128

from fom.base.buffer import Buffer
from fom.base.errors import UserError
from goldrush.protocol.snapshots.snapshot_calls import MAX_FRAME_BODY, MAX_FRAME_DATA
from goldrush.protocol.snapshots.snapshot_rows import StreamHeader

MAGIC = b"GRSHSNAP"
VERSION = 1
PREAMBLE = struct.Struct("<8sI")  # the magic, and the version
FRAME = struct.Struct("<BII16s")  # the kind, the lengths of the body and the data, the checksum

Read = Callable[[int], Awaitable[bytes]]  # gives fewer bytes than asked only at the end
Write = Callable[[Sequence[Buffer]], Awaitable[None]]


class FrameKind(enum.IntEnum):
    HEADER = 1
    CHANGES = 2
    END = 3


def _checksum(previous: bytes, kind: int, body: Buffer, data: Buffer) -> bytes:
    digest = xxh3_128(previous + FRAME.pack(kind, len(body), len(data), b"")[:-16])
    digest.update(body)
    digest.update(data)
    return digest.digest()


class StreamWriter:
    def __init__(self, write: Write) -> None:
        self.bytes = 0
        self._write = write
        self._previous = PREAMBLE.pack(MAGIC, VERSION)

    async def header(self, header: StreamHeader) -> None:
        await self._frame(FrameKind.HEADER, msgspec.msgpack.encode(header), b"", self._previous)

    async def changes(self, body: bytes, data: Buffer) -> None:
        await self._frame(FrameKind.CHANGES, body, data)

    async def end(self) -> None:
        await self._frame(FrameKind.END, b"", b"")

    async def _frame(self, kind: FrameKind, body: bytes, data: Buffer, before: bytes = b"") -> None:
        self._previous = _checksum(self._previous, kind, body, data)
        head = before + FRAME.pack(kind, len(body), len(data), self._previous) + body
        await self._write([head, data])
        self.bytes += len(head) + len(data)


class StreamReader:
    """Gives out only frames that verify. Any other raises UserError, with the cause."""

    def __init__(self, read: Read) -> None:
        self.bytes = 0
        self.is_verified = False  # it has been read to its end
        self._read = read
        self._previous = b""

    async def header(self) -> StreamHeader:
        self._previous = preamble = await self._read(PREAMBLE.size)
        self.bytes = len(preamble)
        if not preamble:
            raise UserError("the stream is empty; see whether `snapshot send` failed")
        if not MAGIC.startswith(preamble[: len(MAGIC)]):
            raise UserError("this is not a stream of `goldrush snapshot send`")
        if len(preamble) < PREAMBLE.size:
            raise self._cut_short()
        if (version := PREAMBLE.unpack(preamble)[1]) != VERSION:
            raise UserError(
                f"the stream has format {version}, and this release knows only {VERSION}; "
                "upgrade goldrush on this machine"
            )
        _, body, _ = await self._frame(FrameKind.HEADER)
        try:
            return msgspec.msgpack.decode(body, type=StreamHeader)
        except (msgspec.DecodeError, ValueError, RecursionError) as error:
            raise UserError(f"the stream's header makes no sense: {str(error)[:100]}") from None

    async def changes(self) -> tuple[bytes, bytes] | None:
        """The next frame's body and data, or None once the whole stream is verified."""
        kind, body, data = await self._frame(FrameKind.CHANGES, FrameKind.END)
        if kind != FrameKind.END:
            return body, data
        if await self._read(1):
            raise UserError(
                f"the stream ends at byte {self.bytes}, but more follows; "
                "receive one stream at a time"
            )
        self.is_verified = True
        return None

    async def _frame(self, *kinds: FrameKind) -> tuple[int, bytes, bytes]:
        start = self.bytes
        kind, body_length, data_length, stated = FRAME.unpack(await self._exactly(FRAME.size))
        damaged = UserError(f"the stream is damaged: the frame at byte {start} fails its checksum")
        if kind not in kinds or body_length > MAX_FRAME_BODY or data_length > MAX_FRAME_DATA:
            raise damaged
        body, data = await self._exactly(body_length), await self._exactly(data_length)
        if _checksum(self._previous, kind, body, data) != stated:
            raise damaged
        self._previous = stated
        return kind, body, data

    async def _exactly(self, count: int) -> bytes:
        found = await self._read(count) if count else b""
        self.bytes += len(found)
        if len(found) < count:
            raise self._cut_short()
        return found

    def _cut_short(self) -> UserError:
        return UserError(f"the stream is cut short: it breaks off after {self.bytes} bytes")
