"""A model of one inode's data, mode and extended attribute."""

import errno
from typing import NamedTuple

from tools.lib.simulator.checker import ops
from tools.lib.simulator.checker.ops import ErrorAnswer, XattrMode


class Contents(NamedTuple):
    mode: int
    data: bytes = b""
    xattr: bytes | None = None

    def written(self, offset: int, new: bytes) -> "Contents":
        before, after = self.data[:offset], self.data[offset + len(new) :]
        return self._replace(data=before.ljust(offset, b"\0") + new + after)


def apply(state: Contents, op: ops.Op) -> tuple[object, Contents]:
    size = len(state.data)
    match op:
        case ops.ModeAndSize():
            return (state.mode, size), state
        case ops.ReadOp(_, offset, length):
            return state.data[offset : offset + length], state
        case ops.WriteOp(_, offset, data):
            return None, state.written(offset, data)
        case ops.AppendOp(_, data):
            return size, state.written(size, data)
        case ops.Truncate(_, new_size):
            return None, state._replace(data=state.data[:new_size].ljust(new_size, b"\0"))
        case ops.Punch(_, offset, length):
            zeros = bytes(len(state.data[offset : offset + length]))
            return None, state.written(min(offset, size), zeros)
        case ops.Chmod(_, mode):
            return None, state._replace(mode=mode)
        case ops.SetXattrOp(mode=XattrMode.CREATE) if state.xattr is not None:
            return ErrorAnswer(errno.EEXIST), state
        case ops.GetXattr() | ops.RemoveXattr() | ops.SetXattrOp(mode=XattrMode.REPLACE) if (
            state.xattr is None
        ):
            return ErrorAnswer(errno.ENODATA), state
        case ops.GetXattr():
            return state.xattr, state
        case ops.SetXattrOp(_, value):
            return None, state._replace(xattr=value)
        case ops.RemoveXattr():
            return None, state._replace(xattr=None)
        case ops.RestoreContents(_, mode, data, xattr):
            return None, Contents(mode, data, xattr)
    raise TypeError(op)
