"""The plexes that the nodes have open, seen from outside, and what must hold of them at rest."""

from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path
from unittest import mock

from fom.machine import Machine
from goldrush.om import kind
from goldrush.protocol import client_rows, rows, write_behind
from goldrush.protocol.records import blocks_in
from goldrush.protocol.snapshots import snapshot_rows
from goldrush.protocol.view import CacheMiss, scan_all
from goldrush.volume.ondisk.layout import PlexId, PlexState
from goldrush.volume.ondisk.limits import PlexLimits
from goldrush.volume.plex import Plex, open_plex
from tools.lib.simulator.world.processes import SimProcess

Contents = dict[bytes | int, bytes]  # rows by key, and files' data by inode


class PlexInspector:
    def __init__(self, limits: PlexLimits) -> None:
        self._limits = limits
        self._open: dict[int, Plex] = {}  # by the id of the machine, which the plex keeps alive

    @contextmanager
    def watching(self) -> Iterator[None]:
        with mock.patch.object(kind, "open_plex", self._open_plex):
            yield

    def of(self, node: SimProcess) -> Plex | None:
        return self._open.get(id(node.machine)) if node.alive else None

    def is_trusted(self, node: SimProcess) -> bool:
        plex = self.of(node)
        return plex is not None and plex.state is PlexState.WHOLE and not plex.suspect

    @asynccontextmanager
    async def _open_plex(
        self, machine: Machine, path: Path, plex_id: PlexId, _: PlexLimits, timeout: float
    ) -> AsyncIterator[Plex]:
        async with open_plex(machine, path, plex_id, self._limits, timeout) as plex:
            self._open[id(machine)] = plex
            try:
                yield plex
            finally:
                del self._open[id(machine)]


def leftovers(plex: Plex, mounts: int) -> list[str]:
    """What should be gone once every file is closed, and the dead mounts' sessions have expired."""
    tables = {
        "orphans": rows.span(rows.ORPHANS),
        "voids": client_rows.span(client_rows.VOIDS),
        "end-of-epoch counters": client_rows.span(client_rows.ENDINGS),
        "kept values": rows.span(snapshot_rows.KEPT),
        "listed kept values": rows.span(snapshot_rows.CHANGES),
        "hidden segments": rows.span(snapshot_rows.HIDDEN),
        "catalog rows": rows.span(snapshot_rows.CATALOG),
        "rows of work on snapshots": (snapshot_rows.TO_RECLAIM, snapshot_rows.SUMMARY),
        "lock marks": client_rows.span(client_rows.LOCK_MARKS),
        "terms of exclusive leases": client_rows.span(write_behind.TERMS),
        "grants of exclusive leases": client_rows.span(write_behind.GRANTS),
    }
    found = [f"{n} {name}" for name, span in tables.items() if (n := len(plex.scan(*span, 999)))]
    sessions = len(plex.scan(*client_rows.span(client_rows.SESSIONS), 999))
    return found if sessions == mounts else [*found, f"{sessions} sessions for {mounts} mounts"]


def orphans_owned_by(plex: Plex, uid: int) -> list[int]:
    return [inode.ino for inode in _inodes(plex) if inode.uid == uid and not inode.nlink]


def strays(plex: Plex) -> list[str]:
    """Rows of inodes that have no name, and totals that are off."""
    inodes = _inodes(plex)
    entries = scan_all(plex, *rows.span(rows.ENTRIES))
    named = {rows.ROOT, *(rows.decode_entry(entry).ino for _, entry in entries)}
    found = [
        f"the row {key!r} belongs to no inode that has a name"
        for table in (rows.INODES, rows.ENTRIES, rows.NAMES, rows.XATTRS, b"b")
        for key, _ in scan_all(plex, *rows.span(table))
        if rows.number_in(key) not in named
    ]
    totals = rows.decode_totals(plex.get(rows.TOTALS) or b"")
    blocks = sum(plex.allocated(inode.ino, 0, blocks_in(inode.size) + 1) for inode in inodes)
    if (totals.inodes, totals.blocks, totals.kept) != (len(inodes), blocks, 0):
        found.append(f"{totals}, but there are {len(inodes)} inodes and {blocks} blocks")
    return found


def rows_of(plex: Plex) -> Contents:
    """They include the checksum of every block."""
    return dict(scan_all(plex, b"", b"\xff"))


async def contents_of(plex: Plex) -> Contents:
    """Raises DamagedBlocks."""
    contents = rows_of(plex)
    for inode in _inodes(plex):
        while inode.blocks and inode.ino not in contents:
            try:
                contents[inode.ino] = bytes(plex.read(inode.ino, 0, blocks_in(inode.size)))
            except CacheMiss as cold:
                await plex.load(cold.ino, cold.first, cold.count)
    return contents


def differences(copies: Sequence[Contents]) -> list[str]:
    keys = dict.fromkeys(key for copy in copies for key in copy)
    return [
        f"the data of inode {key}" if isinstance(key, int) else f"the row {key!r}"
        for key in keys
        if len({copy.get(key) for copy in copies}) > 1
    ]


def _inodes(plex: Plex) -> list[rows.Inode]:
    return [rows.decode_inode(row) for _, row in scan_all(plex, *rows.span(rows.INODES))]
