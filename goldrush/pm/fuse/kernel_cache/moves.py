"""Makes the kernel follow the directories that other mounts rename.

The kernel answers `getcwd` and `..` from its own tree of names, without asking us, and FUSE has no
notification that moves an entry. But a directory has only one entry in that tree, so the kernel
moves it when it finds the directory under a new name. We make it look that name up.
"""

import os
import subprocess
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path

import trio

from fom.base.backoff import Backoff
from goldrush.pm.fuse.kernel_cache.nodes import DirectoryNode, Nodes
from goldrush.pm.manager import ProcessManager
from goldrush.protocol.calls import MAX_LOCATED, Named
from goldrush.protocol.rows import ROOT

RENAME_WAIT_SECONDS = 0.5  # the longest that another mount's rename waits for this one
MAX_ATTEMPTS = 10  # the kernel refuses a move while another rename holds its locks
_MAX_STEP_BYTES = 3072  # of a path in one system call, which keeps it below PATH_MAX
_CHECK_PAUSE_SECONDS = 0.01  # between the batches of a check of all directories


class DirectoryMoves:
    """After `moved` or `check_all`, the kernel's path to each directory is the volume's."""

    def __init__(self, nodes: Nodes, nursery: trio.Nursery) -> None:
        self.find_mount: Callable[[], Path | None] = lambda: None  # set once it is mounted
        self.before_following: Callable[[int], Awaitable[None]] | None = None  # for -o inotify
        self.own_renames = 0  # how many of this mount's are under way
        self._nodes = nodes
        self._nursery = nursery
        self._walkers = trio.CapacityLimiter(4)
        self._checking = trio.CancelScope()

    def moved(self, pm: ProcessManager, inos: Sequence[int], done: Callable[[], None]) -> None:
        known = [ino for ino in inos if ino in self._nodes]
        finished = trio.Event()

        async def follow() -> None:
            for ino in known:
                if self.before_following is not None:
                    await self.before_following(ino)
                await self._follow(pm, ino)
            finished.set()

        async def acknowledge() -> None:
            with trio.move_on_after(RENAME_WAIT_SECONDS):
                await finished.wait()
            done()

        if known:
            self._nursery.start_soon(follow)
        # A rename here holds the locks that the lookup needs, and may be waiting for that mount.
        if known and not self.own_renames:
            self._nursery.start_soon(acknowledge)
        else:
            done()

    def check_all(self, pm: ProcessManager) -> None:
        """Find, in the background, the moves that this mount was not told of."""
        self._checking.cancel()
        self._checking = trio.CancelScope()
        self._nursery.start_soon(self._check_all, pm, self._checking)

    async def _check_all(self, pm: ProcessManager, scope: trio.CancelScope) -> None:
        inos = [ino for ino, node in self._nodes.items() if isinstance(node, DirectoryNode)]
        inos = [ino for ino in reversed(inos) if ino != ROOT]  # the most recently found first
        with scope:
            for first in range(0, len(inos), MAX_LOCATED):
                batch = inos[first : first + MAX_LOCATED]
                names = {named.ino: named for named in await pm.locate(batch)}
                for ino in batch:
                    if ino in names and self._is_elsewhere(names[ino]):
                        self._nursery.start_soon(self._follow, pm, ino)
                await trio.sleep(_CHECK_PAUSE_SECONDS)

    def _is_elsewhere(self, named: Named) -> bool:
        node = self._nodes.get(named.ino)
        if node is None:
            return False
        return [(parent.ino, name) for parent, name in node.names] != [
            (named.directory, named.name)
        ]

    async def _follow(self, pm: ProcessManager, ino: int) -> None:
        backoff = Backoff(0.01, 1.0)
        for _ in range(MAX_ATTEMPTS):
            async with self._walkers:
                path = _path_to(ino, await pm.locate([ino]))
                root = self.find_mount()
                if path is None or root is None or ino not in self._nodes:
                    return
                if await _walk(root, path):
                    return
            await trio.sleep(backoff.next_pause())


def _path_to(ino: int, names: list[Named]) -> list[bytes] | None:
    """The names from the root down, or None if the directory has been removed."""
    by_ino, path = {named.ino: named for named in names}, []
    while ino != ROOT:
        if (named := by_ino.pop(ino, None)) is None:
            return None
        path.append(named.name)
        ino = named.directory
    return path[::-1]


async def _walk(root: Path, path: list[bytes]) -> bool:
    """Look a path up on this mount, and return whether that worked.

    Another process does it. If one of our own threads were waiting for us when we are killed, it
    would keep /dev/fuse open, and so wait for ever.
    """
    steps = [os.fsencode(root)]
    for name in path:
        if len(steps[-1]) + len(name) > _MAX_STEP_BYTES:
            steps.append(b".")
        steps[-1] += b"/" + name
    script = 'while [ $# -gt 1 ]; do cd -P "$1" || exit; shift; done; [ -d "$1" ]'
    command = ["/bin/sh", "-c", script, "goldrush", *map(os.fsdecode, steps)]
    try:
        done = await trio.run_process(command, check=False, env={}, stderr=subprocess.DEVNULL)
    except OSError:
        return False
    return done.returncode == 0
