"""Reduces a damaged plex to the rows and blocks that verify, for a full resync to build on."""

import contextlib
from collections.abc import Iterator

from fom.machine.disk import Folder
from goldrush.protocol.rows import INODES, number_in, span
from goldrush.protocol.snapshots.snapshot_rows import CATALOG_OBJECT
from goldrush.volume.live.direct_writes import sweep
from goldrush.volume.ondisk.checksums import (
    CHECKSUMS,
    HOLE,
    WIDTH,
    checksums_of,
    differing,
    place_of,
    spliced,
)
from goldrush.volume.ondisk.disk_io import BULK_SYNC_TIMEOUTS, DAMAGE_ERRORS, Steps
from goldrush.volume.ondisk.layout import DATABASE
from goldrush.volume.ondisk.leaves import LeafStore, remove_database
from goldrush.volume.ondisk.limits import PlexLimits
from goldrush.volume.ondisk.objects import (
    page_rows,
    read_blocks,
    read_page,
    stored_inodes,
    write_page,
)

_NEW_DATABASE = "sifted.db"
_ROWS_PER_STEP = 256
_OBJECTS_PER_STEP = 512
_CACHED_LEAVES = 64


def prune_damaged(folder: Folder, limits: PlexLimits) -> Steps[int]:
    """Write a database with no head, make the objects match it, and return its digest."""
    leaves, digest = LeafStore.create(folder, _NEW_DATABASE, _CACHED_LEAVES)
    with contextlib.closing(leaves.table):
        rows: dict[bytes, bytes | None] = {}
        for key, value in _intact_rows(folder):
            rows[key] = _intact_checksums(folder, key, value) if key[:1] == CHECKSUMS else value
            if len(rows) == _ROWS_PER_STEP:
                digest ^= yield from leaves.merge(rows, limits.leaf_bytes)
                rows = {}
                yield None
        digest ^= yield from leaves.merge(rows, limits.leaf_bytes)
        leaves.table.commit()
        yield from _match_objects(folder, leaves)
    remove_database(folder, DATABASE)
    folder.rename(_NEW_DATABASE, DATABASE)
    folder.sync([DATABASE, _NEW_DATABASE])
    return digest


def _intact_rows(folder: Folder) -> Iterator[tuple[bytes, bytes]]:
    with contextlib.suppress(*DAMAGE_ERRORS):
        old = LeafStore.open(folder, 1)
        with contextlib.closing(old.table):
            for leaf in old.intact_leaves():
                yield from zip(leaf.keys, leaf.values, strict=True)


def _intact_checksums(folder: Folder, key: bytes, row: bytes) -> bytes | None:
    ino, first = place_of(key)
    seen = checksums_of(read_blocks(folder, ino, first, len(row) // WIDTH))
    for index in differing(0, seen, row):
        row = spliced(row, index, HOLE) or b""
    return row or None


def _match_objects(folder: Folder, leaves: LeafStore) -> Steps[None]:
    changed: list[str] = []
    for count, ino in enumerate(stored_inodes(folder), 1):
        yield from sweep(folder, leaves, ino, (), changed)
        if count % _OBJECTS_PER_STEP == 0:
            yield BULK_SYNC_TIMEOUTS
            folder.sync(changed)
            changed.clear()
    for count, (key, _) in enumerate(leaves.scan(*span(INODES)), 1):
        ino = number_in(key)
        if read_page(folder, ino) != (own := page_rows(leaves, ino)):
            write_page(folder, ino, own, changed)
        if count % _OBJECTS_PER_STEP == 0:
            yield None
    if catalog := page_rows(leaves, CATALOG_OBJECT):
        write_page(folder, CATALOG_OBJECT, catalog, changed)
    yield BULK_SYNC_TIMEOUTS
    folder.sync(changed)
