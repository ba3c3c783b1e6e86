"""The constants of the kernel's FUSE protocol (see <linux/fuse.h>)."""

import enum
from struct import Struct

MAJOR = 7
MINOR = 38
OLDEST_MINOR = 33  # Linux 5.11
MAX_TRANSFER_BYTES = 1 << 20
INTERRUPT_BIT = 1  # an interrupt has the number of its request, with this bit set


class Opcode(enum.IntEnum):
    """A request with no handler gets ENOSYS, after which the kernel does not send its like again.

    So does OPENDIR in a volume. The kernel then opens directories unasked, and caches listings.
    """

    LOOKUP = 1
    FORGET = 2
    GETATTR = 3
    SETATTR = 4
    READLINK = 5
    SYMLINK = 6
    MKNOD = 8
    MKDIR = 9
    UNLINK = 10
    RMDIR = 11
    RENAME = 12
    LINK = 13
    OPEN = 14
    READ = 15
    WRITE = 16
    STATFS = 17
    RELEASE = 18
    FSYNC = 20
    SETXATTR = 21
    GETXATTR = 22
    LISTXATTR = 23
    REMOVEXATTR = 24
    FLUSH = 25
    INIT = 26
    OPENDIR = 27
    RELEASEDIR = 29
    FSYNCDIR = 30
    GETLK = 31
    SETLK = 32
    SETLKW = 33
    CREATE = 35
    INTERRUPT = 36
    DESTROY = 38
    BATCH_FORGET = 42
    FALLOCATE = 43
    READDIRPLUS = 44
    RENAME2 = 45
    LSEEK = 46
    SYNCFS = 50
    TMPFILE = 51
    STATX = 52


class InitFlag(enum.IntFlag):
    ASYNC_READ = 1 << 0
    POSIX_LOCKS = 1 << 1
    ATOMIC_O_TRUNC = 1 << 3
    EXPORT_SUPPORT = 1 << 4
    BIG_WRITES = 1 << 5
    DONT_MASK = 1 << 6
    FLOCK_LOCKS = 1 << 10
    AUTO_INVAL_DATA = 1 << 12
    DO_READDIRPLUS = 1 << 13
    ASYNC_DIO = 1 << 15
    PARALLEL_DIROPS = 1 << 18
    POSIX_ACL = 1 << 20
    MAX_PAGES = 1 << 22
    CACHE_SYMLINKS = 1 << 23
    HANDLE_KILLPRIV_V2 = 1 << 28
    SETXATTR_EXT = 1 << 29
    INIT_EXT = 1 << 30
    HAS_EXPIRE_ONLY = 1 << 35
    DIRECT_IO_ALLOW_MMAP = 1 << 36


# Replies and notifications.
OUT = Struct("=IiQ")  # length, error or notification code, unique
INIT_OUT = Struct("=IIIIHHIIHHI28x")
LOCK_OUT = Struct("=QQII")  # start, end, type, pid
LSEEK_OUT = Struct("=Q")
INVAL_INODE = 2
INVAL_INODE_OUT = Struct("=Qqq")  # inode, first byte or -1 for none, length or 0 for all
INVAL_ENTRY = 3
INVAL_ENTRY_OUT = Struct("=QII")  # directory, length of the name, flags
EXPIRE_ONLY = 1
STORE = 4
STORE_OUT = Struct("=QQI4x")  # inode, offset, length
PRUNE = 9
PRUNE_MINOR = 45
PRUNE_OUT = Struct("=I12xQ")  # count, the one inode
