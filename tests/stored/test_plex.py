import os
import stat
from typing import NamedTuple

import pytest

from fom.machine.linux.disk import RealDisk
from goldrush.fs import tree
from goldrush.protocol import client_rows, rows
from goldrush.protocol.client_rows import SessionRow
from goldrush.protocol.records import BLOCK, Position, blocks_in
from goldrush.protocol.scrub import LAST_SCRUB
from goldrush.protocol.view import scan_all, totals_of
from goldrush.volume.ondisk.layout import DATABASE
from goldrush.volume.plex import PlexId, PlexLimits, PlexState
from goldrush.volume.repair.fsck import problems_in
from goldrush.volume.repair.salvage import salvage
from tests.stored import unpack
from tests.volume.rig import opened, read, verify

ID = PlexId("d41332de454e6bf9", "299efa302dadf319")
ATIME, MTIME = 1_000_000_000_000_000_000, 1_700_000_000_123_456_789
LOCKER, IDLER = 0x18D3F544530B265A, 0x3EE650E6E973ED1A  # sessions


class File(NamedTuple):
    ino: int
    mode: int
    links: int
    data: bytes = b""  # or a symlink's target
    blocks: tuple = ()  # that are not holes
    xattrs: dict = {}  # noqa: RUF012
    owner: tuple = (0, 0)


NOTE = File(6, 0o100640, 2, b"checkpointed\n", (0,), {b"user.colour": b"gold"}, (1000, 100))
SPARSE = (b"a" * 4096 + b"bb" + b"a" * 902).ljust(5 * BLOCK, b"\0") + b"end"
TAIL = b"only in the journal\n".ljust(1 << 20, b"\0") + b"s" * 32 * BLOCK
# Only the journal has: `tail`, of which half was streamed; the renaming of `docs/old` to `moved`;
# the deletion of `doomed`; the b's in `sparse` and its xattr; and the times.
TREE = {
    b".": File(1, 0o40755, 5),
    b"./docs": File(3, 0o40755, 2, xattrs={b"user.long": b"x" * 5000}),
    b"./docs/note": NOTE,
    b"./empty": File(4, 0o40700, 2),
    b"./moved": File(5, 0o40755, 2),
    b"./moved/link": NOTE,
    b"./odd \xff\n": File(15, 0o100644, 1),
    b"./sparse": File(12, 0o100644, 1, SPARSE, (0, 1, 5), {b"user.tail": b"\0\1"}),
    b"./symlink": File(8, 0o120777, 1, b"docs/note"),
    b"./tail": File(20, 0o100644, 1, TAIL, (0, *range(256, 288))),
}


@pytest.fixture
def folder(tmp_path):
    unpack("plex-1.tar.gz", tmp_path)
    return tmp_path / "plex"


def reopened(folder):
    return opened(RealDisk(), folder, plex_id=ID, limits=PlexLimits(), seed=1)


async def tree_of(plex, path=b".", ino=rows.ROOT):
    inode = tree.inode_at(plex, ino)
    assert (inode.atime, inode.mtime) == (ATIME, MTIME)
    count = blocks_in(inode.size)
    data = inode.target or (await read(plex, ino, 0, count))[: inode.size]
    blocks = tuple(block for block in range(count) if plex.allocated(ino, block, 1))
    xattrs, owner = tree.xattrs_of(plex, inode), (inode.uid, inode.gid)
    found = {path: File(ino, inode.mode, inode.nlink, data, blocks, xattrs, owner)}
    for entry in tree.names_after(plex, ino, 0, 100):
        assert tree.ino_named(plex, ino, entry.name) == entry.ino
        found |= await tree_of(plex, path + b"/" + entry.name, entry.ino)
    return found


async def test_a_plex_of_format_1_reads_whole_before_and_after_its_checkpoint(folder):
    for checkpointed in (24, 46):
        async with reopened(folder) as plex:
            assert (plex.state, plex.suspect, plex.promised) == (PlexState.WHOLE, True, 2)
            assert (plex.position, plex.checkpointed) == (Position(2, 46), checkpointed)
            assert await tree_of(plex) == TREE
            assert await verify(plex) == ([], 0) and not problems_in(plex)
            plex.allow_checkpoint(46)


async def test_its_sessions_epochs_and_totals_are_kept(folder):
    async with reopened(folder) as plex:
        sessions = client_rows.rows_in(plex, client_rows.SESSIONS)
        assert {id: client_rows.decode_session(row) for (id,), row in sessions} == {
            LOCKER: SessionRow(host="vm", born=4, floor=34, applied=b"\1"),
            IDLER: SessionRow(host="vm", born=3),
        }
        assert list(client_rows.rows_in(plex, client_rows.LOCK_MARKS)) == [((LOCKER, 6), b"")]
        assert [rows.decode_epoch(row) for _, row in scan_all(plex, *rows.span(rows.EPOCHS))] == [
            rows.EpochStart(epoch=1, previous=Position(0, 0)),
            rows.EpochStart(epoch=2, previous=Position(1, 4)),
        ]
        assert totals_of(plex) == rows.Totals(next_ino=21, inodes=9, blocks=37)
        assert plex.get(LAST_SCRUB) == b"1797868655386455832"


async def test_it_is_rebuilt_from_its_pages_and_journal(folder):
    for path in folder.glob(f"{DATABASE}*"):
        path.unlink()
    async with reopened(folder) as plex:
        await plex.rebuild()
        assert await tree_of(plex) == TREE


def test_it_is_salvaged(folder, tmp_path):
    out = tmp_path / "out"
    assert salvage(folder, out).journal_records == 22
    paths = {b"./" + bytes(path.relative_to(out)): path for path in out.rglob("*")} | {b".": out}
    assert paths.keys() == TREE.keys()
    for name, file in TREE.items():
        assert paths[name].lstat().st_mode == file.mode
        if stat.S_ISREG(file.mode):
            assert paths[name].read_bytes() == file.data
        elif stat.S_ISLNK(file.mode):
            assert os.readlink(bytes(paths[name])) == file.data
