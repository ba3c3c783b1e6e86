"""Files and folders on one machine."""

from pathlib import Path
from typing import Protocol


class Disk(Protocol):
    """These calls may block. Off the hot path, make them through `run`."""

    async def read_file(self, path: Path) -> bytes | None:
        """The whole of a small file, or None if it does not exist."""

    async def replace_file(self, path: Path, content: bytes) -> None:
        """Write a small file atomically and durably, making its folder if need be."""

    async def list_folder(self, path: Path) -> list[str]:
        """The names in a folder, sorted; none if it does not exist."""

    async def remove_tree(self, path: Path) -> None: ...

    async def space(self, path: Path) -> tuple[int, int]:
        """The total and the free bytes of the file system that holds `path`."""
