"""Several disks on one host: each call goes to the disk that is mounted above its path."""

from pathlib import Path
from typing import Any

from tools.lib.simulator.world.disk import SimDisk


class MountedDisks:
    """Has the methods of `SimDisk`. `mounts` may change at any time, as a real mount table does."""

    def __init__(self, root: SimDisk, mounts: dict[str, SimDisk]) -> None:
        self._root = root
        self._mounts = mounts

    def __getattr__(self, call: str) -> Any:
        return lambda path, *more: getattr(self._disk_of(path), call)(path, *more)

    async def copy_tree(self, source: Path, target: Path) -> int:
        return await self._disk_of(target).copy_tree(source, target, self._disk_of(source))

    async def device_of(self, path: Path) -> int:
        disk = self._disk_of(path)
        await disk.wait()
        return [self._root, *self._mounts.values()].index(disk)

    def _disk_of(self, path: Path) -> SimDisk:
        above = (disk for top, disk in self._mounts.items() if Path(path).is_relative_to(top))
        return next(above, self._root)
