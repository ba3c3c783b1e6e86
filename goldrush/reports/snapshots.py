"""Snapshots in users' words: what `snapshot list --json` and `snapshot diff --json` print."""

from datetime import UTC, datetime

import msgspec

from goldrush.protocol.records import BLOCK
from goldrush.protocol.snapshots.snapshot_calls import PathChange
from goldrush.protocol.snapshots.snapshot_rows import Snapshot


class SnapshotReport(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    id: str  # the same in every volume that has received it
    time: datetime
    size_bytes: int  # the data of its files
    frees_bytes: int  # what deleting it alone would free
    scheduled: bool
    received: bool


class PathReport(msgspec.Struct, frozen=True, kw_only=True):
    change: str  # added, changed, renamed or removed
    path: str
    old_path: str | None  # before a rename
    directory: bool


def snapshot_report(snapshot: Snapshot, frees_bytes: int) -> SnapshotReport:
    return SnapshotReport(
        name=snapshot.name,
        id=snapshot.id.hex(),
        time=datetime.fromtimestamp(snapshot.taken // 10**9, UTC),
        size_bytes=snapshot.blocks * BLOCK,
        frees_bytes=frees_bytes,
        scheduled=snapshot.scheduled,
        received=snapshot.received,
    )


def path_report(change: PathChange) -> PathReport:
    return PathReport(
        change=change.kind.value,
        path=_spelled(change.path),
        old_path=_spelled(change.old_path) or None,
        directory=change.is_directory,
    )


def _spelled(path: bytes) -> str:
    r"""A byte that is not UTF-8 becomes \xNN, and a backslash is doubled, so no two are alike."""
    return path.replace(b"\\", b"\\\\").decode(errors="backslashreplace")
