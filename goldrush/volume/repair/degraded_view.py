"""A damaged plex, read straight from its attributes pages and what is left of its journal."""

from collections import deque
from functools import partial
from itertools import islice

from sortedcontainers import SortedDict

from fom.base.buffer import Buffer
from goldrush.protocol import rows
from goldrush.protocol.records import BLOCK, blocks_in
from goldrush.protocol.view import CacheMiss
from goldrush.volume.live.overlay import Blocks, Holes
from goldrush.volume.ondisk.disk_io import DiskIo, Steps
from goldrush.volume.ondisk.objects import read_blocks
from goldrush.volume.repair.reconnect import reconnect
from goldrush.volume.repair.scan_objects import scan_objects

NODES_PER_STEP = 2048
LOADS_KEPT = 16


class DegradedView:
    """A read-only View. The checksums were lost with the metadata, so blocks are unverified."""

    def __init__(self, io: DiskIo) -> None:
        self.rows: SortedDict[bytes, bytes] = SortedDict()
        self.snapshots: list[str] = []  # the names of those that the plex had
        self.was_in_transition = False
        self._io = io
        self._journal = Blocks()  # blocks that are in the journal, but not yet in the objects
        self._holes: dict[int, Holes] = {}  # the holes that the journal punches, by inode
        self._loaded: deque[tuple[tuple[int, int, int], Buffer]] = deque(maxlen=LOADS_KEPT)

    async def gather(self, wall_ns: int) -> None:
        await self._io.steps(self._gather(wall_ns))

    def get(self, key: bytes) -> bytes | None:
        return self.rows.get(key)

    def scan(self, start: bytes, end: bytes, limit: int) -> list[tuple[bytes, bytes]]:
        keys = self.rows.irange(start, end, inclusive=(True, False))
        return [(key, self.rows[key]) for key in islice(keys, limit)]

    def read(self, ino: int, first: int, count: int) -> Buffer:
        for place, data in self._loaded:
            if place == (ino, first, count):
                return data
        raise CacheMiss(ino, first, count)

    def allocated(self, ino: int, first: int, count: int) -> int:
        return max(0, min(count, self._end_of(ino) - first))

    def seek(self, ino: int, first: int, *, data: bool) -> int | None:
        end = self._end_of(ino)
        return (first if first < end else None) if data else max(first, end)

    async def load(self, ino: int, first: int, count: int) -> None:
        stored = await self._io.read(partial(read_blocks, self._io.folder, ino, first, count))
        data = bytearray(stored.ljust(count * BLOCK, b"\0"))
        holes, written = self._holes.get(ino, ()), self._journal.written.get(ino, {})
        for index, block in enumerate(range(first, first + count)):
            place = slice(index * BLOCK, (index + 1) * BLOCK)
            if block in written:
                data[place] = written[block].blocks(block, 1)
            elif block in holes:
                data[place] = bytes(BLOCK)
        self._loaded.append(((ino, first, count), data))

    def _end_of(self, ino: int) -> int:
        stored = self.get(rows.key_of(rows.INODES, ino))
        return blocks_in(rows.decode_inode(stored).size) if stored else 0

    def _gather(self, wall_ns: int) -> Steps[None]:
        scan = yield from scan_objects(self._io.folder, wall_ns)
        yield from reconnect(scan, wall_ns)
        self.snapshots, self.was_in_transition = scan.snapshots, scan.was_in_transition
        self._journal = scan.blocks
        self._holes = {ino: Holes(pieces) for ino, pieces in scan.blocks.punched.items()}
        found, blocks = {}, 0
        for count, (ino, node) in enumerate(scan.nodes.items(), 1):
            blocks += node.inode.blocks
            found[rows.key_of(rows.INODES, ino)] = rows.encode(node.inode)
            for name in node.names:
                found[rows.name_key(ino, name.folder, name.name)] = b""
                found[rows.entry_key(name.folder, name.name)] = rows.encode(rows.Entry(ino))
            found.update((rows.xattr_key(ino, key), value) for key, value in node.xattrs.items())
            if count % NODES_PER_STEP == 0:
                yield None
        found[rows.TOTALS] = rows.encode(rows.Totals(scan.next_ino, len(scan.nodes), blocks))
        self.rows.update(found)
