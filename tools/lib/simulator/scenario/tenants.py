"""A kind of seed for quotas and confinement, whose refusals the history's checker does not know.

Programs change a tree at random. Meanwhile an operator sets and removes quotas, restores snapshots,
and crashes the primary. Each quota's usage is then compared with a fresh count of its directory.
"""

import errno
import stat
from collections.abc import Iterator
from contextlib import suppress
from random import Random
from unittest import mock

import trio

from fom.base.errors import UserError
from fom.base.identity import Identity, Role
from goldrush.fs import quotas, tree
from goldrush.om.quota_client import QuotaClient
from goldrush.om.snapshots.client import SnapshotClient
from goldrush.pm.manager import ProcessManager
from goldrush.protocol.calls import KEEP_SIZE, RENAME_EXCHANGE, CallError
from goldrush.protocol.records import BLOCK
from goldrush.protocol.rows import ROOT, Inode
from goldrush.protocol.snapshots.snapshot_rows import transition_of
from goldrush.protocol.view import View
from goldrush.volume.repair.fsck import problems_in
from tools.lib.simulator.scenario.broken import BrokenPromise
from tools.lib.simulator.scenario.cluster import SimCluster, start_cluster
from tools.lib.simulator.scenario.plexes import PlexInspector
from tools.lib.simulator.world.world import World

FILE, DIRECTORY = stat.S_IFREG | 0o644, stat.S_IFDIR | 0o755
NAMES = [b"%d" % number for number in range(4)]
TENANT = b"tenant"
PROMISE = "exact quotas"
_EXPECTED = {
    *(errno.EDQUOT, errno.EXDEV, errno.ENOENT, errno.EEXIST, errno.ENOTEMPTY, errno.ESTALE),
    *(errno.EISDIR, errno.ENOTDIR, errno.EINVAL, errno.EPERM),
}


class TenantRun:
    _cluster: SimCluster

    def __init__(self, random: Random, plexes: PlexInspector) -> None:
        self._random = random
        self._plexes = plexes
        self._directories = [ROOT]

    async def live(self, world: World) -> None:
        cluster = self._cluster = await start_cluster(world, 3)
        await cluster.create_volume()
        a, b = [(await cluster.mount(host=host)).pm for host in "ab"]
        self._directories.append((await a.create(ROOT, TENANT, DIRECTORY, 0, 0)).ino)
        for _ in range(80):
            await self._change(a, ["mkdir", "create"])
        client = QuotaClient(cluster.new_admin(), "shared")
        # With short steps, the programs get in between those of a walk.
        with mock.patch.object(quotas, "INODES_PER_STEP", 2):
            async with trio.open_nursery() as nursery:
                done = trio.Event()
                for pm in (a, a, b):
                    nursery.start_soon(self._work, pm, done)
                await self._operate(client, nursery)
                done.set()
            identity = Identity("c", Role.MOUNT, frozenset({"shared/" + TENANT.decode()}))
            confined = await cluster.mount(host="c", identity=identity, directory=TENANT)
            await self._check_confinement(confined.pm)
        await trio.sleep(2)  # Deleted files are freed meanwhile.
        await self._check_usage(client)
        await self._check_limits(client, a)

    async def _work(self, pm: ProcessManager, done: trio.Event) -> None:
        kinds = ["create", "mkdir", "write", "reserve", "remove", "link", *["rename"] * 4]
        while not done.is_set():
            await self._change(pm, kinds)
            await trio.sleep(0.0 if self._view_or_none() else 0.2)

    async def _change(self, pm: ProcessManager, kinds: list[str]) -> None:
        pick = self._random.choice
        here, there = pick(self._directories), pick(self._directories)
        name, other, kind = pick(NAMES), pick(NAMES), pick(kinds)
        try:
            if kind in ("create", "mkdir"):
                made = await pm.create(here, name, FILE if kind == "create" else DIRECTORY, 0, 0)
                self._directories += [made.ino] * (kind == "mkdir")
            elif (found := await pm.lookup(here, name)) is None:
                pass
            elif kind == "write":
                await pm.write(found.ino, pick(range(4)) * BLOCK, b"x" * pick((1, 5000)))
            elif kind == "reserve":
                await pm.fallocate(found.ino, KEEP_SIZE, 0, pick(range(1, 4)) * BLOCK)
            elif kind == "remove":
                await (pm.rmdir if stat.S_ISDIR(found.mode) else pm.unlink)(here, name)
            elif kind == "link":
                await pm.link(found.ino, pick((here, there)), other)
            else:
                await pm.rename(here, name, there, other, pick((0, RENAME_EXCHANGE)))
        except CallError as error:
            if error.errno not in _EXPECTED or (error.errno == errno.EDQUOT and kind == "remove"):
                raise BrokenPromise("no error", f"{kind} gave {error}") from None

    async def _operate(self, client: QuotaClient, nursery: trio.Nursery) -> None:
        random, cluster = self._random, self._cluster
        snapshots = SnapshotClient(cluster.new_admin(), "shared", random.randbytes)
        first = await snapshots.create()
        crash_at = random.randrange(8)
        for step in range(6):
            if step == crash_at:
                nursery.start_soon(self._crash_primary, random.uniform(0, 0.02))
            while (view := self._view_or_none()) is None:
                await trio.sleep(0.1)
            sizes = {path: len(list(_walk(view, e.ino))) for path, e in _walk(view, ROOT, b"/")}
            path = random.choices(list(sizes), [size**2 for size in sizes.values()])[0]
            with suppress(UserError):  # It may have moved, or a hard link may cross it.
                if random.random() < 0.1:
                    await snapshots.restore(first)
                elif random.random() < 0.2 and (listed := await client.list()):
                    await client.set(random.choice(listed).path, None, None)
                else:
                    await client.set(path, 60 * BLOCK, sizes[path] + random.randrange(20))
            if (view := self._view_or_none()) and (problems := problems_in(view)):
                raise BrokenPromise(PROMISE, str(problems))

    async def _crash_primary(self, delay: float) -> None:
        await trio.sleep(delay)
        cluster, name = self._cluster, self._cluster.primary_of()
        cluster.nodes[name].crash()
        await cluster.until(lambda: cluster.primary_of() != name)
        await cluster.start_node(name)
        await cluster.wait_healthy()

    async def _check_confinement(self, pm: ProcessManager) -> None:
        view = self._view()
        top = tree.ino_named(view, ROOT, TENANT)
        inside = {each.ino for _, each in _walk(view, top)}
        for ino in {each.ino for _, each in _walk(view, ROOT)} - {top}:
            try:
                is_shown = bool(await pm.getattr(top if ino == ROOT else ino))
            except CallError:
                is_shown = False
            if is_shown != (ino in inside):
                raise BrokenPromise("confinement", f"inode {ino} is shown: {is_shown}")

    async def _check_usage(self, client: QuotaClient) -> None:
        view = self._view()
        if problems := problems_in(view):
            raise BrokenPromise(PROMISE, str(problems))
        for quota in await client.list():
            top = tree.directory_at(view, quota.path).ino
            below = {each.ino: each for _, each in _walk(view, top) if each.ino != top}
            # A restore can bring back a hard link that crosses. The file counts on either side.
            sure = [each for each in below.values() if not _crosses(view, each, top)]
            least, most = (
                (sum(each.blocks + each.reserved for each in inodes) * BLOCK, len(inodes))
                for inodes in (sure, list(below.values()))
            )
            if not (least[0] <= quota.used_bytes <= most[0] and least[1] <= quota.files <= most[1]):
                raise BrokenPromise(PROMISE, f"{quota}, but it holds {most}")

    async def _check_limits(self, client: QuotaClient, pm: ProcessManager) -> None:
        """Fill the tenant's directory through a boundary below it."""
        tenant = tree.ino_named(self._view(), ROOT, TENANT)
        await client.set(b"", None, None)
        used = await client.set(TENANT, 1 << 40, None)
        await client.set(TENANT, used.used_bytes + 3 * BLOCK, None)
        inner = (await pm.create(tenant, b"inner", DIRECTORY, 0, 0)).ino
        await client.set(TENANT + b"/inner", 1 << 40, None)
        file, written = (await pm.create(inner, b"file", FILE, 0, 0)).ino, 0
        with suppress(CallError):
            while written < 5:
                await pm.append(file, bytes(BLOCK))
                written += 1
        if written != 3:
            raise BrokenPromise(PROMISE, f"{written} blocks fitted where 3 were free")

    def _view_or_none(self) -> View | None:
        """The primary's state, unless it is down or in the middle of a restore."""
        node = self._cluster.nodes[self._cluster.primary_of()]
        plex = self._plexes.of(node) if node.alive else None
        return plex if plex is not None and transition_of(plex) is None else None

    def _view(self) -> View:
        view = self._view_or_none()
        assert view is not None
        return view


def _walk(view: View, ino: int, path: bytes = b"") -> Iterator[tuple[bytes, Inode]]:
    inode = tree.inode_at(view, ino)
    yield path, inode
    for named in tree.names_after(view, ino, 0, 100) if stat.S_ISDIR(inode.mode) else ():
        yield from _walk(view, named.ino, path + named.name + b"/")


def _crosses(view: View, inode: Inode, top: int) -> bool:
    return not all(tree.lies_in(view, home, top) for home in tree.directories_of(view, inode))
