"""What the mount asks of the child that repeats changes. Each is one line of JSON."""

import enum

import msgspec

# The child's group, by which the mount knows its requests. A process number would not do: after a
# restart the mount must still never carry out a request of the child that it had before.
REPLAY_GID = (1 << 32) - 9


class Syscall(enum.Enum):
    MKNOD = "mknod"
    MKDIR = "mkdir"
    UNLINK = "unlink"
    RMDIR = "rmdir"
    RENAME = "rename"
    SET_MTIME = "set-mtime"  # which inotify reports as a write
    SET_TIMES = "set-times"  # and this as a change of attributes
    OPEN_AND_CLOSE = "open-and-close"
    LOOK_UP = "look-up"  # it makes the kernel ask for the names, whatever it has cached


class Operand(msgspec.Struct):
    """A name that a call works on."""

    directory: int  # opened by its file handle, unless that is 0 or fails
    detour: bytes  # otherwise the directory is found under this made-up name in the root
    name: bytes
    displaced: int = 0  # the inode that the kernel has under the name, and is about to lose
    displaces_directory: bool = False


class ReplayStep(msgspec.Struct):
    """One call. The answer is its error number, which is EBUSY if a displaced inode is in use."""

    root: bytes  # where the volume is mounted
    call: Syscall | None  # None only lets go of the mount, until the next step
    operands: list[Operand] = []
