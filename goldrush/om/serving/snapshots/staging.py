"""Where a stream's frames wait, in objects that no file owns, until all of them have arrived."""

import struct
from typing import NamedTuple

from fom.base.buffer import Buffer
from goldrush.fs.edit import Edit
from goldrush.fs.snapshots.applying import Step, WithData
from goldrush.protocol.records import Extent, blocks_in
from goldrush.protocol.snapshots import snapshot_rows as kept
from goldrush.protocol.snapshots.snapshot_calls import (
    MAX_FRAME_BODY,
    MAX_FRAME_DATA,
    BlocksItem,
    decode_items,
)
from goldrush.protocol.snapshots.snapshot_rows import BLOCKS_PER_OBJECT, STAGING
from goldrush.protocol.view import View

_LENGTHS = struct.Struct("<II")  # of the body and of the data, which follow
_MAX_BLOCKS = blocks_in(_LENGTHS.size + MAX_FRAME_BODY + MAX_FRAME_DATA)


class StagedFrame(NamedTuple):
    steps: list[Step]
    end: int  # the address after it


def stage(edit: Edit, address: int, body: bytes, data: Buffer) -> int:
    """Store a frame after this address, and return the address after the frame."""
    address = kept.fitted(address, _MAX_BLOCKS)
    whole = b"".join((_LENGTHS.pack(len(body), len(data)), body, data))
    count = blocks_in(len(whole))
    edit.extents.append(Extent(*kept.place_in(STAGING, address), count, len(whole)))
    edit.data.append(whole)
    edit.new_kept += count
    return address + count


def staged_after(view: View, address: int) -> StagedFrame:
    """It may raise CacheMiss."""
    address = kept.fitted(address, _MAX_BLOCKS)
    place = kept.place_in(STAGING, address)
    body_length, data_length = _LENGTHS.unpack_from(view.read(*place, 1))
    at = _LENGTHS.size + body_length
    count = blocks_in(at + data_length)
    whole = memoryview(view.read(*place, count))
    steps: list[Step] = []
    for item in decode_items(whole[_LENGTHS.size : at]):
        if isinstance(item, BlocksItem) and item.length:
            steps.append(WithData(item, whole[at : at + item.length]))
            at += item.length
        else:
            steps.append(item)
    return StagedFrame(steps, address + count)


def free_staged(edit: Edit, first: int, end: int) -> int:
    """Free the first of these addresses, as far as they lie in one object. Returns the next."""
    count = min(end - first, BLOCKS_PER_OBJECT - first % BLOCKS_PER_OBJECT)
    if count:
        place = kept.place_in(STAGING, first)
        edit.extents.append(Extent(*place, count))
        edit.new_kept -= edit.view.allocated(*place, count)
    return first + count
