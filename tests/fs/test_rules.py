"""What the kernel would refuse first on one mount, but can reach the primary when two race."""

import errno
import stat

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from goldrush.fs import changes, tree
from goldrush.fs.edit import Edit
from goldrush.protocol import calls
from goldrush.protocol.calls import KEEP_SIZE, PUNCH_HOLE, CallError, Once
from goldrush.protocol.records import BLOCK, MAX_FILE_SIZE
from goldrush.protocol.rows import ROOT
from goldrush.protocol.settings import Settings
from goldrush.protocol.view import path_of, totals_of

FILE, DIRECTORY = stat.S_IFREG | 0o644, stat.S_IFDIR | 0o755


class Memory:
    """A volume's state in two dicts."""

    def __init__(self):
        self.rows, self.blocks = {}, {}
        edit = Edit(self, 0)
        changes.make_root(edit, Settings())
        self.append(edit)

    def get(self, key):
        return self.rows.get(key)

    def scan(self, start, end, limit):
        return sorted(item for item in self.rows.items() if start <= item[0] < end)[:limit]

    def read(self, ino, first, count):
        return b"".join(self.blocks.get((ino, first + n), bytes(BLOCK)) for n in range(count))

    def allocated(self, ino, first, count):
        return sum(i == ino and first <= block < first + count for i, block in self.blocks)

    def append(self, edit):
        record, data = edit.record()
        self.rows = {k: v for k, v in (self.rows | record.rows).items() if v is not None}
        for extent in record.extents:
            own, data = bytes(data[: extent.length]), data[extent.length :]
            for ino, block in list(self.blocks):
                if ino == extent.ino and extent.first <= block < extent.first + extent.count:
                    del self.blocks[ino, block]
            for at in range(0, len(own), BLOCK):
                block = own[at : at + BLOCK].ljust(BLOCK, b"\0")
                self.blocks[extent.ino, extent.first + at // BLOCK] = block

    def do(self, kind, *fields, data=b"", **named):
        edit = Edit(self, 1)
        changes.plan(edit, kind(Once(), *fields, **named), data, totals_of(self).next_ino)
        self.append(edit)
        return edit.value

    def make(self, directory, name, mode):
        return self.do(calls.Create, directory, name, mode, 0, 0)

    def errno_of(self, *call, **named):
        before = dict(self.rows)
        with pytest.raises(CallError) as raised:
            self.do(*call, **named)
        assert self.rows == before
        return raised.value.errno


def test_a_directory_cannot_move_below_itself():
    volume = Memory()
    outer = volume.make(ROOT, b"outer", DIRECTORY)
    inner = volume.make(outer, b"inner", DIRECTORY)
    assert volume.errno_of(calls.Rename, ROOT, b"outer", inner, b"loop") == errno.EINVAL
    exchange = calls.RENAME_EXCHANGE
    assert volume.errno_of(calls.Rename, outer, b"inner", ROOT, b"outer", exchange) == errno.EINVAL


def test_an_exchange_across_directories_moves_link_counts_and_parents():
    volume = Memory()
    left, right = (volume.make(ROOT, name, DIRECTORY) for name in (b"left", b"right"))
    directory, file = volume.make(left, b"x", DIRECTORY), volume.make(right, b"y", FILE)
    volume.do(calls.Rename, left, b"x", right, b"y", calls.RENAME_EXCHANGE)
    assert (tree.ino_named(volume, left, b"x"), tree.ino_named(volume, right, b"y")) == (
        file,
        directory,
    )
    assert [tree.inode_at(volume, ino).nlink for ino in (left, right)] == [2, 3]
    assert tree.inode_at(volume, directory).parent == right
    assert path_of(volume, directory) == "/right/y"


def test_nothing_enters_a_removed_directory_and_no_unlinked_file_returns():
    volume = Memory()
    directory, file = volume.make(ROOT, b"directory", DIRECTORY), volume.make(ROOT, b"file", FILE)
    volume.do(calls.Rmdir, ROOT, b"directory")
    assert volume.errno_of(calls.Create, directory, b"x", FILE, 0, 0) == errno.ENOENT
    assert volume.errno_of(calls.Rename, ROOT, b"file", directory, b"x") == errno.ENOENT
    volume.do(calls.Unlink, ROOT, b"file")
    assert volume.errno_of(calls.Link, ROOT, b"back", file) == errno.ENOENT


def test_a_file_cannot_outgrow_the_limit():
    volume = Memory()
    file = volume.make(ROOT, b"file", FILE)
    volume.do(calls.SetAttr, file, size=MAX_FILE_SIZE)
    assert volume.errno_of(calls.Append, file, data=b"x") == errno.EFBIG
    assert volume.errno_of(calls.SetAttr, file, size=MAX_FILE_SIZE + 1) == errno.EFBIG


places = st.integers(0, 4).flatmap(lambda n: st.integers(max(n * BLOCK - 2, 0), n * BLOCK + 2))


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(st.tuples(st.sampled_from(["write", "truncate", "punch"]), places, places)))
def test_bytes_and_block_counts_follow_a_plain_array(steps):
    volume, expected = Memory(), bytearray()
    file = volume.make(ROOT, b"file", FILE)
    for number, (step, offset, length) in enumerate(steps):
        if step == "truncate":
            volume.do(calls.SetAttr, file, size=offset)
            expected = expected[:offset].ljust(offset, b"\0")
        elif length and step == "write":
            data = bytes([number % 255 + 1]) * length
            volume.do(calls.Write, file, offset, data=data)
            expected = expected.ljust(offset, b"\0")
            expected[offset : offset + length] = data
        elif length:
            volume.do(calls.Fallocate, file, PUNCH_HOLE | KEEP_SIZE, offset, length)
            expected[offset : offset + length] = bytes(len(expected[offset : offset + length]))
        inode = tree.inode_at(volume, file)
        assert tree.read(volume, inode, 0, 10 * BLOCK) == expected
        assert inode.blocks == len(volume.blocks) == totals_of(volume).blocks
