"""A simulated volume with an operator who takes snapshots of it, and ways to look at both."""

import io
import stat

import trio

from goldrush.om.snapshots import transfer
from goldrush.om.snapshots.client import SnapshotClient
from goldrush.om.snapshots.stream import StreamReader, StreamWriter
from goldrush.protocol import rows
from goldrush.protocol.calls import CallError
from goldrush.protocol.records import MAX_IO
from goldrush.protocol.rows import ROOT
from goldrush.protocol.snapshots import snapshot_rows
from goldrush.protocol.view import totals_of
from goldrush.volume.ondisk.limits import PlexLimits
from goldrush.volume.repair.fsck import problems_in
from tests.om.serving.stage import names_in, play
from tools.lib.simulator.scenario.plexes import PlexInspector

SNAPSHOT_TABLES = b"hjkv"


class Operator:
    def __init__(self, cluster, volume="shared"):
        self.client = SnapshotClient(cluster.new_admin(), volume, cluster.world.random.randbytes)
        self.create = self.client.create

    async def names(self):
        return [each.snapshot.name for each in await self.client.list()]

    async def sizes(self):
        listed = await self.client.list(with_sizes=True)
        return {each.snapshot.name: each.own_bytes for each in listed}

    async def delete(self, name):
        await self.client.delete(await self.client.find(name))

    async def restore(self, name):
        return (await self.client.restore(await self.client.find(name))).name

    async def diff(self, name, other=None):
        base, target = await self.client.find(name), other and await self.client.find(other)
        changes = self.client.diff(base, target)
        return sorted([(c.kind.value, c.old_path, c.path) async for c in changes])

    async def send(self, name, since=None, on_frame=None):
        out = io.BytesIO()

        async def write(parts):
            out.writelines(parts)
            if on_frame:
                on_frame()

        base = since and await self.client.find(since)
        await transfer.send(self.client, await self.client.find(name), base, StreamWriter(write))
        return out.getvalue()

    async def receive(self, stream, *, force=False):
        source = io.BytesIO(stream)

        async def read(count):
            return source.read(count)

        reader = StreamReader(read)
        return await transfer.receive(self.client, await reader.header(), reader, force=force)


def with_operator(*, limits=None, **how):
    """Makes a test of `async def test(stage, operator)`. `stage.plex()` is the primary's plex."""

    def decorate(scenario):
        def test():
            run(scenario, limits=limits, **how)

        return test

    return decorate


def run(scenario, *, limits=None, **how):
    plexes = PlexInspector(limits or PlexLimits())

    async def main(stage):
        cluster = stage.cluster
        stage.plex = lambda node=None: plexes.of(cluster.nodes[node or cluster.primary_of()])
        await scenario(stage, Operator(cluster))

    with plexes.watching():
        play(main, **how)


async def top_of(pm, name):
    """The root directory in a snapshot, as a mount sees it."""
    listing = await pm.newer.snapshots_of(ROOT)
    return (await pm.lookup(listing.ino, name.encode())).ino


async def runs_of(pm, ino):
    """A file's data by offset, without its holes."""
    found, offset = {}, 0
    while True:
        try:
            offset = await pm.seek(ino, offset, True)
        except CallError:
            return found
        end = await pm.seek(ino, offset, False)
        starts = range(offset, end, MAX_IO)
        parts = [await pm.read(ino, at, min(MAX_IO, end - at), direct=True) for at in starts]
        found[offset], offset = b"".join(parts), end


async def tree_of(pm, top=ROOT):
    """All that a program can find out under a directory, by path. Hard links share a first path."""
    found, first_paths, todo = {}, {}, [(b"", top)]
    while todo:
        path, ino = todo.pop()
        inode = await pm.getattr(ino)
        xattrs = {name: await pm.getxattr(ino, name) for name in await pm.listxattr(ino)}
        data = await runs_of(pm, ino) if stat.S_ISREG(inode.mode) else inode.target
        found[path] = (
            (inode.mode, inode.uid, inode.gid, inode.nlink, inode.size, inode.blocks),
            (inode.mtime, inode.ctime, inode.btime, inode.reserved, inode.acl, inode.rdev),
            first_paths.setdefault(ino, path),
            xattrs,
            hash(tuple(data.items())) if isinstance(data, dict) else data,
        )
        if stat.S_ISDIR(inode.mode):
            names = await names_in(pm, ino)
            todo += [(path + b"/" + name, names[name]) for name in sorted(names)]
    return found


async def tree_in(pm, name):
    return await tree_of(pm, await top_of(pm, name))


async def settled(stage):
    """Wait until deleted files are freed, and hidden blocks that nothing needs too."""
    queues = rows.span(rows.ORPHANS), (snapshot_rows.TO_RECLAIM, b"ur")
    await stage.cluster.until(lambda: not any(stage.plex().scan(*span, 1) for span in queues))
    assert problems_in(stage.plex()) == []
    return totals_of(stage.plex())


async def delete_all_and_check(stage, operator):
    names = await operator.names()
    stage.world.random.shuffle(names)
    for name in names:
        await operator.delete(name)
    totals, plex = await settled(stage), stage.plex()
    assert totals.kept == 0
    assert [table for table in SNAPSHOT_TABLES if plex.scan(*rows.span(bytes([table])), 1)] == []
    await trio.sleep(5)  # for a checkpoint
    folder = plex._io.folder
    objects = [
        int(name, 16)
        for group in folder.names("objects")
        if group != "volume"
        for name in folder.names(f"objects/{group}")
        if not name.endswith(".more")
    ]
    assert len(objects) == totals.inodes
