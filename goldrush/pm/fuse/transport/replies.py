"""The bodies of the replies that describe inodes, names and open files (see <linux/fuse.h>)."""

import errno
import os
from struct import Struct

from goldrush.protocol.calls import CallError, Usage
from goldrush.protocol.records import BLOCK
from goldrush.protocol.rows import MAX_NAME, Inode

IO_SIZE_BYTES = 1 << 16  # st_blksize, by which programs size their buffers

_BILLION = 10**9
_SECTORS_PER_BLOCK = BLOCK // 512
_ATTR = Struct("=QQQqqqIIIIIIIII4x")
_ATTR_HEAD = Struct("=QI4x")  # the timeout
_ENTRY_HEAD = Struct("=Q8xQQII")  # node, then the seconds and nanoseconds of the two timeouts
_DIRENT = Struct("=QQII")  # inode, offset of the next entry, length of the name, type
_STATX_HEAD = Struct("=QI20x")  # the timeout
_STATX = Struct("=II8xIIIH2xQQQ8x" + "qI4x" * 4 + "II120x")
_STATX_BASIC, _STATX_BTIME = 0x7FF, 0x800
_OPEN = Struct("=QI4x")
_SIZE = Struct("=I4x")
_STATFS = Struct("=QQQQQIII28x")
_DIRECT_IO, _KEEP_CACHE = 1, 2

NO_ENTRY = bytes(_ENTRY_HEAD.size + _ATTR.size)  # in a listing, it tells the kernel nothing
DIRENT_BYTES = len(NO_ENTRY) + _DIRENT.size  # the bytes of a listed entry, without its name


def attributes(inode: Inode, timeout: float) -> bytes:
    return _ATTR_HEAD.pack(*divmod(int(timeout * 1e9), _BILLION)) + _attr(inode)


def statx(inode: Inode, timeout: float) -> bytes:
    """The attributes with the birth time, if that is known."""
    times = inode.atime, inode.btime, inode.ctime, inode.mtime
    return _STATX_HEAD.pack(*divmod(int(timeout * 1e9), _BILLION)) + _STATX.pack(
        _STATX_BASIC | (_STATX_BTIME if inode.btime else 0),
        IO_SIZE_BYTES,
        inode.nlink,
        inode.uid,
        inode.gid,
        inode.mode,
        inode.ino,
        inode.size,
        (inode.blocks + inode.reserved) * _SECTORS_PER_BLOCK,
        *(part for time in times for part in divmod(time, _BILLION)),
        os.major(inode.rdev & 0xFFFFFFFF),
        os.minor(inode.rdev & 0xFFFFFFFF),
    )


def entry(node: int, inode: Inode, name_timeout: float, attr_timeout: float) -> bytes:
    """Says that a name leads to the inode, by whose `node` number the kernel will ask for it."""
    name_s, name_ns = divmod(int(name_timeout * 1e9), _BILLION)
    attr_s, attr_ns = divmod(int(attr_timeout * 1e9), _BILLION)
    return _ENTRY_HEAD.pack(node, name_s, attr_s, name_ns, attr_ns) + _attr(inode)


def missing(timeout: float) -> bytes:
    seconds, nanoseconds = divmod(int(timeout * 1e9), _BILLION)
    return _ENTRY_HEAD.pack(0, seconds, 0, nanoseconds, 0) + bytes(_ATTR.size)


def without_name_timeout(entry: bytes) -> bytes:
    """A lookup's reply, changed so that the kernel must ask again before it uses the name."""
    node, _, attr_s, _, attr_ns = _ENTRY_HEAD.unpack_from(entry)
    return _ENTRY_HEAD.pack(node, 0, attr_s, 0, attr_ns) + entry[_ENTRY_HEAD.size :]


def listed(entry: bytes, name: bytes, ino: int, mode: int, next_offset: int) -> bytes:
    """One entry of a READDIRPLUS reply."""
    head = _DIRENT.pack(ino, next_offset, len(name), mode >> 12)
    return entry + head + name + bytes(-len(name) % 8)


def opened(handle: int, *, direct_io: bool, keep_pages: bool) -> bytes:
    return _OPEN.pack(handle, direct_io * _DIRECT_IO | keep_pages * _KEEP_CACHE)


def size(count: int) -> bytes:
    """The reply to a write."""
    return _SIZE.pack(count)


def sized(value: bytes, room: int) -> bytes:
    """An extended attribute, or a list of them. A caller with no room asks only for the length."""
    if not room:
        return size(len(value))
    if len(value) > room:
        raise CallError(errno.ERANGE)
    return value


def statfs(usage: Usage) -> bytes:
    total, free = usage.total_bytes // BLOCK, usage.free_bytes // BLOCK
    # An inode takes a block, so as many inodes are free, unless a quota says otherwise.
    inodes = free if usage.free_inodes is None else usage.free_inodes
    return _STATFS.pack(total, free, free, usage.inodes + inodes, inodes, BLOCK, MAX_NAME, BLOCK)


def _attr(inode: Inode) -> bytes:
    atime, atime_ns = divmod(inode.atime, _BILLION)
    mtime, mtime_ns = divmod(inode.mtime, _BILLION)
    ctime, ctime_ns = divmod(inode.ctime, _BILLION)
    return _ATTR.pack(
        inode.ino,
        inode.size,
        (inode.blocks + inode.reserved) * _SECTORS_PER_BLOCK,
        atime,
        mtime,
        ctime,
        atime_ns,
        mtime_ns,
        ctime_ns,
        inode.mode,
        inode.nlink,
        inode.uid,
        inode.gid,
        inode.rdev & 0xFFFFFFFF,
        IO_SIZE_BYTES,
    )
