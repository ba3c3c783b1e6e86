"""Reduces a damaged plex to the rows and blocks that are sound, for a copy to build on."""

import contextlib
from collections.abc import Iterator

from fom.machine.disk import Folder
from goldrush.protocol.rows import INODES, number_in, span
from goldrush.volume.live.direct_writes import sweep
from goldrush.volume.ondisk.checksums import (
    HOLE,
    SUMS,
    WIDTH,
    differing,
    place_of,
    spliced,
    sums_of,
)
from goldrush.volume.ondisk.disk_io import BULK_SYNC, DAMAGE, Steps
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

_DRAFT = "sifted.db"
_ROWS_PER_STEP = 256
_OBJECTS_PER_STEP = 512
_CACHED_LEAVES = 64


def sift(folder: Folder, limits: PlexLimits) -> Steps[int]:
    """Leaves a database with no head, and returns its digest. Objects then match it exactly."""
    leaves, digest = LeafStore.create(folder, _DRAFT, _CACHED_LEAVES)
    with contextlib.closing(leaves.table):
        rows: dict[bytes, bytes | None] = {}
        for key, value in _sound_rows(folder):
            rows[key] = _sound_sums(folder, key, value) if key[:1] == SUMS else value
            if len(rows) == _ROWS_PER_STEP:
                digest ^= yield from leaves.merge(rows, limits.leaf_bytes)
                rows = {}
                yield None
        digest ^= yield from leaves.merge(rows, limits.leaf_bytes)
        leaves.table.commit()
        yield from _match_objects(folder, leaves)
    remove_database(folder, DATABASE)
    folder.rename(_DRAFT, DATABASE)
    folder.sync([DATABASE, _DRAFT])
    return digest


def _sound_rows(folder: Folder) -> Iterator[tuple[bytes, bytes]]:
    with contextlib.suppress(*DAMAGE):
        old = LeafStore.open(folder, 1)
        with contextlib.closing(old.table):
            for leaf in old.survivors():
                yield from zip(leaf.keys, leaf.values, strict=True)


def _sound_sums(folder: Folder, key: bytes, row: bytes) -> bytes | None:
    ino, first = place_of(key)
    seen = sums_of(read_blocks(folder, ino, first, len(row) // WIDTH))
    for index in differing(0, seen, row):
        row = spliced(row, index, HOLE) or b""
    return row or None


def _match_objects(folder: Folder, leaves: LeafStore) -> Steps[None]:
    changed: list[str] = []
    for count, ino in enumerate(stored_inodes(folder), 1):
        yield from sweep(folder, leaves, ino, (), changed)
        if count % _OBJECTS_PER_STEP == 0:
            yield BULK_SYNC
            folder.sync(changed)
            changed.clear()
    for count, (key, _) in enumerate(leaves.scan(*span(INODES)), 1):
        ino = number_in(key)
        if read_page(folder, ino) != (own := page_rows(leaves, ino)):
            write_page(folder, ino, own, changed)
        if count % _OBJECTS_PER_STEP == 0:
            yield None
    yield BULK_SYNC
    folder.sync(changed)
