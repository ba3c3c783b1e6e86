"""The journal: one file, used as a ring of frames whose checksums form a chain."""

import errno
import struct
from array import array
from collections.abc import Iterator
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from fom.base.buffer import Buffer
from fom.machine.disk import File
from goldrush.protocol.records import Position
from goldrush.volume.ondisk.layout import Cursor

PATCH = 1  # the frame carries data of a full resync, and takes no record number
STREAMED = 2  # its data is in the object; the frame has the checksums of those blocks instead

_CHECKSUM = struct.Struct("<Q")
_FIELDS = struct.Struct("<IIQQII")  # salt, flags, epoch, number, length of the body, of the data
HEADER = _CHECKSUM.size + _FIELDS.size
_READ_AHEAD = 1 << 18
_LARGEST_STEP = 1 << 20


class Frame(NamedTuple):
    flags: int
    body: bytes
    data: bytes
    end: Cursor


class Ring:
    """A file in which offsets wrap around."""

    def __init__(self, file: File, size: int) -> None:
        self.file = file
        self.size = size

    def read(self, offset: int, length: int) -> bytes:
        at = offset % self.size
        data = self.file.read(at, min(length, self.size - at))
        if len(data) < length and at + len(data) == self.size:
            data += self.file.read(0, length - len(data))
        return data

    def write(self, offset: int, length: int, *data: Buffer) -> None:
        at = offset % self.size
        if at + length <= self.size:
            self.file.write(at, *data)
        else:
            whole = memoryview(b"".join(data))
            self.file.write(at, whole[: self.size - at])
            self.file.write(0, whole[self.size - at :])

    def frames(self, cursor: Cursor) -> Iterator[Frame]:
        """The frames after `cursor`, up to the first that does not continue the chain."""
        buffer, at = b"", 0
        while True:
            if len(buffer) - at < HEADER:
                buffer, at = self.read(cursor.offset, min(_READ_AHEAD, self.size)), 0
                if len(buffer) < HEADER:
                    return
            _, flags, epoch, number, body_length, data_length = _FIELDS.unpack_from(
                buffer, at + _CHECKSUM.size
            )
            length = HEADER + body_length + data_length
            if number != cursor.number + (not flags & PATCH) or length > self.size:
                return
            if len(buffer) - at < length:
                buffer, at = self.read(cursor.offset, max(length, min(_READ_AHEAD, self.size))), 0
            middle, end = at + HEADER + body_length, at + length
            data = buffer[middle:end]
            chain = _chain(cursor.chain, buffer[at + _CHECKSUM.size : middle], data)
            if len(buffer) < end or _CHECKSUM.unpack_from(buffer, at)[0] != chain:
                return
            cursor = Cursor(cursor.offset + length, chain, epoch, number)
            yield Frame(flags, buffer[at + HEADER : middle], data, cursor)
            at = end


class Journal:
    """Appends frames, and knows where each record that it still has ends.

    Invariant: frames from `keep_from` to the tail are never overwritten, because the checkpoint
    does not have them yet. Older frames are history, kept for resyncs while there is room.
    """

    def __init__(self, ring: Ring, start: Cursor, salt: int, step: int) -> None:
        self.ring = ring
        self.tail = start
        self.position = start.position  # of the tail
        self.keep_from = start.offset  # the checkpoint has what lies before it
        # The salt changes at each truncation and recovery. A record that is then written again
        # gets a new checksum, so the dropped frames that followed it no longer continue the chain.
        self.salt = salt
        self.oldest = start.number + 1
        self.allocated = ring.file.size()
        self._step = step
        # For each record from `oldest - 1` on: the offset, the checksum and the epoch at its end.
        self._ends = array("Q", (start.offset, start.chain, start.epoch))

    def append(self, flags: int, position: Position, body: bytes, data: Buffer) -> Cursor:
        tail, ring = self.tail, self.ring
        length = HEADER + len(body) + len(data)
        end = tail.offset + length
        if end + HEADER - self._ends[0] > ring.size:
            self._make_room(end + HEADER)
        epoch, number = position
        front = _FIELDS.pack(self.salt, flags, epoch, number, len(body), len(data)) + body
        chain = _chain(tail.chain, front, data)
        ring.write(tail.offset, length, _CHECKSUM.pack(chain) + front, data)
        if end + self._step // 2 > self.allocated < ring.size:
            self._grow(end, length)
        self.tail, self.position = Cursor(end, chain, epoch, number), position
        if not flags & PATCH:
            self._ends.extend((end, chain, epoch))
        return self.tail

    def adopt(self, frame: Frame) -> None:
        """Advance the tail over a frame that recovery found in the file."""
        self.tail = end = frame.end
        self.position = end.position
        if not frame.flags & PATCH:
            self._ends.extend((end.offset, end.chain, end.epoch))

    def after(self, number: int) -> Cursor | None:
        """Return where a record ends, or None unless it is from `oldest - 1` to the newest."""
        if not self.oldest - 1 <= number <= self.tail.number:
            return None
        at = 3 * (number - self.oldest + 1)
        offset, chain, epoch = self._ends[at : at + 3]
        return Cursor(offset, chain, epoch, number)

    def history_for(self, end: Cursor, records: int) -> Cursor:
        """Where history should begin once the checkpoint has reached `end`."""
        for number in range(max(self.oldest - 1, end.number - records), end.number):
            cursor = self.after(number)
            if cursor and end.offset - cursor.offset <= self.ring.size // 2:
                return cursor
        return end

    def forget_before(self, cursor: Cursor) -> None:
        if cursor.number >= self.oldest - 1:
            ends = array("Q", (cursor.offset, cursor.chain, cursor.epoch))
            self._ends[: 3 * (cursor.number - self.oldest + 2)] = ends
            self.oldest = cursor.number + 1

    def truncate(self, cursor: Cursor, salt: int) -> None:
        """Move the tail back, in memory only. Call `end_here` to make that durable."""
        del self._ends[3 * (cursor.number - self.oldest + 2) :]
        self.tail, self.position, self.salt = cursor, cursor.position, salt

    def end_here(self) -> None:
        """Durably make sure that nothing in the file follows the tail."""
        if self.ring.read(self.tail.offset, HEADER).strip(b"\0"):
            self.ring.write(self.tail.offset, HEADER, bytes(HEADER))
        self.ring.file.sync()

    def _make_room(self, end: int) -> None:
        if end - self.keep_from > self.ring.size:
            raise OSError(errno.ENOSPC, "the journal is full, as the checkpoint has fallen behind")
        for number in range(self.oldest, self.tail.number + 1):
            cursor = self.after(number)
            if cursor and end - cursor.offset <= self.ring.size:
                self.forget_before(cursor)
                return

    def _grow(self, end: int, length: int) -> None:
        # Write zeros ahead of the tail, because a sync is twice as fast over blocks that are
        # already allocated. With long frames that gains nothing, and would double the writing.
        self.allocated = start = min(max(end, self.allocated), self.ring.size)
        more = min(max(self._step, min(start // 4, _LARGEST_STEP)), self.ring.size - start)
        if length < self._step and more:
            try:
                self.ring.file.write(start, bytes(more))
                self.allocated += more
            except OSError as error:
                if error.errno != errno.ENOSPC:
                    raise


def _chain(previous: int, front: bytes, data: Buffer) -> int:
    chain = xxh3_64_intdigest(front, previous)
    return xxh3_64_intdigest(data, chain) if data else chain
