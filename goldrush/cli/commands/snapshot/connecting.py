"""How the snapshot commands reach a volume's primary."""

import os
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from goldrush.cli.common.admin import administer

if TYPE_CHECKING:
    from fom.client.admin import Admin
    from goldrush.om.snapshots.client import SnapshotClient

T = TypeVar("T")


def with_client(
    config_path: Path | None,
    volume: str,
    work: Callable[["SnapshotClient", "Admin"], Awaitable[T]],
) -> T:
    from goldrush.om.snapshots.client import SnapshotClient

    return administer(
        config_path, lambda admin: work(SnapshotClient(admin, volume, os.urandom), admin)
    )
