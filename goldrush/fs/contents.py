"""The rules for changing a file's bytes.

They keep one invariant: the bytes of a file's last block that lie past its size are zero. A file
can therefore grow without rewriting that block.
"""

import errno

from fom.base.buffer import Buffer
from goldrush.fs import privileges, reservations, tree
from goldrush.fs.edit import Edit
from goldrush.protocol.calls import (
    ASK_AGAIN,
    KEEP_SIZE,
    PUNCH_HOLE,
    ZERO_RANGE,
    Append,
    CallError,
    Fallocate,
    Write,
    digest_of,
)
from goldrush.protocol.records import BLOCK, MAX_BLOCKS, MAX_FILE_SIZE, MAX_IO, blocks_in
from goldrush.protocol.rows import BlockRange, Inode

FALLOCATE_MODES = (0, KEEP_SIZE, PUNCH_HOLE | KEEP_SIZE, ZERO_RANGE, ZERO_RANGE | KEEP_SIZE)


def write(edit: Edit, call: Write | Append, data: Buffer) -> None:
    inode = tree.as_file(edit.inode(call.ino))
    offset = edit.value = call.offset if isinstance(call, Write) else inode.size
    end = offset + len(data)
    if len(data) > MAX_IO:
        raise CallError(errno.EINVAL)
    if not data:
        return
    if end > MAX_FILE_SIZE:
        raise CallError(errno.EFBIG)
    if not _condition_holds(edit, call, inode, len(data)):
        raise CallError(ASK_AGAIN)
    mode = privileges.mode_after_write(inode, call.writer) if call.drop_setuid else inode.mode
    if not (isinstance(call, Write) and call.from_mapping):
        inode = privileges.drop_capabilities(edit, inode)
    first, skip = divmod(offset, BLOCK)
    if skip or (end % BLOCK and end < inode.size):
        head = bytes(tree.read(edit.view, inode, offset - skip, skip)).ljust(skip, b"\0")
        data = b"".join((head, data, tree.read(edit.view, inode, end, -end % BLOCK)))
    inode = reservations.consume(edit, inode, (first, blocks_in(end)))
    gained = edit.put_blocks(inode.ino, first, blocks_in(end) - first, data)
    _contents_changed(edit, inode, max(end, inode.size), gained, mode)


def _condition_holds(edit: Edit, call: Write | Append, inode: Inode, length: int) -> bool:
    if isinstance(call, Append):
        return call.only_at is None or call.only_at == inode.size
    if call.only_over:
        return call.only_over == digest_of(tree.read(edit.view, inode, call.offset, length))
    return not call.only_at_end or call.offset == inode.size


def truncate(edit: Edit, inode: Inode, size: int) -> Inode:
    tree.as_file(inode)
    if size > MAX_FILE_SIZE:
        raise CallError(errno.EFBIG)
    inode = privileges.drop_capabilities(edit, inode)
    gained, punched = _zero(edit, inode, size, inode.size)
    if size <= inode.size:  # as on ext4, this also gives back what was reserved past the end
        inode = reservations.release(edit, inode, (blocks_in(size), MAX_BLOCKS), punched)
    return _contents_changed(edit, inode, size, gained, inode.mode)


def fallocate(edit: Edit, call: Fallocate) -> None:
    inode = tree.as_file(edit.inode(call.ino))
    end = call.offset + call.length
    if call.mode not in FALLOCATE_MODES:
        raise CallError(errno.EOPNOTSUPP)
    if call.length == 0:
        raise CallError(errno.EINVAL)
    if end > MAX_FILE_SIZE:
        raise CallError(errno.EFBIG)
    size = inode.size if call.mode & KEEP_SIZE else max(inode.size, end)
    mode = privileges.mode_after_write(inode, call.writer) if call.writer else inode.mode
    inode = privileges.drop_capabilities(edit, inode)
    zeroes = bool(call.mode & (PUNCH_HOLE | ZERO_RANGE))
    gained, punched = _zero(edit, inode, call.offset, end) if zeroes else (0, reservations.NOTHING)
    if call.mode & PUNCH_HOLE:
        inode = reservations.release(edit, inode, (blocks_in(call.offset), end // BLOCK), punched)
    else:
        inode = reservations.reserve(
            edit, inode, (call.offset // BLOCK, blocks_in(end)), punched, must_fit=not zeroes
        )
    if zeroes or (size, mode) != (inode.size, inode.mode):
        _contents_changed(edit, inode, size, gained, mode)


def _zero(edit: Edit, inode: Inode, start: int, end: int) -> tuple[int, BlockRange]:
    """Make a range read as zeros, and its whole blocks holes.

    Returns the change in the block count, and the blocks that are now holes.
    """
    if start >= min(end, inode.size):
        return 0, reservations.NOTHING
    if end >= inode.size:
        end = blocks_in(inode.size) * BLOCK
    first, last = blocks_in(start), end // BLOCK
    for block in sorted({edge // BLOCK for edge in (start, end) if edge % BLOCK}):
        if edit.view.allocated(inode.ino, block, 1):
            kept = bytearray(edit.view.read(inode.ino, block, 1))
            low, high = max(start - block * BLOCK, 0), min(end - block * BLOCK, BLOCK)
            kept[low:high] = bytes(high - low)
            edit.put_blocks(inode.ino, block, 1, bytes(kept))
    if first >= last:
        return 0, reservations.NOTHING
    return edit.put_blocks(inode.ino, first, last - first), (first, last)


def _contents_changed(edit: Edit, inode: Inode, size: int, gained: int, mode: int) -> Inode:
    return edit.change(
        inode,
        mode=mode,
        size=size,
        blocks=inode.blocks + gained,
        mtime=edit.now,
        data_version=edit.before.get(inode.ino, inode).counter + 1,  # its counter after this edit
    )
