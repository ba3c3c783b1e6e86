"""Real nodes in the simulator. The test takes the file server's place, and holds the Log."""

from pathlib import Path
from unittest import mock

import trio

from fom.base.identity import Identity, Role
from fom.base.wakeup import called_back
from fom.model import orders
from goldrush.om import kind
from goldrush.om.meter import Meter
from goldrush.om.roles.runner import RoleRunner
from goldrush.protocol import rows
from goldrush.protocol.records import BLOCK, Extent, Record, blocks_in
from goldrush.protocol.settings import Settings
from goldrush.protocol.view import CacheMiss
from goldrush.volume.ondisk.checksums import CHECKSUMS, data_blocks, place_of
from goldrush.volume.ondisk.limits import TINY
from goldrush.volume.ondisk.objects import object_name, offset_of
from goldrush.volume.plex import PlexId, open_plex
from tools.lib.simulator.scenario.cluster import start_cluster
from tools.lib.simulator.world.world import simulate

NAME = "shared"
DATA = b"a" * BLOCK + b"b" * BLOCK + b"c" * BLOCK


def run(scenario, *, seed=0, copies=2, nodes=3, settings=None, limits=TINY, critical=False):
    """Run `scenario(rig)` on a healthy volume."""

    async def main(world):
        rig = Rig(world)
        with mock.patch.multiple(kind, FileServer=rig.make_server, RoleRunner=rig.make_runner):
            rig.cluster = await start_cluster(world, nodes, limits=limits)
            rig.cluster.store_needs_quorum = False
            await rig.cluster.create_volume(NAME, settings, copies=copies, critical=critical)
            return await scenario(rig)

    return simulate(main, seed)


def key(number):
    return rows.key_of(rows.CLIENTS, number)


def file_record(ino, data, first=0):
    inode = rows.Inode(ino, 0o100644, 0, 0, 1, 0, 0, 0, first * BLOCK + len(data))
    changes = {rows.key_of(rows.INODES, ino): rows.encode(inode)}
    changes[rows.name_key(ino, rows.ROOT, b"file%d" % ino)] = b""
    return Record(changes, [Extent(ino, first, blocks_in(len(data)), len(data))])


class Flag:
    """A callback that remembers whether it ran."""

    def __init__(self, when):
        self.ran = False
        when(self._run)

    def _run(self):
        self.ran = True


class Rig:
    def __init__(self, world):
        self.world = world
        self.network = world.network
        self.served = []  # every (node, log, time), in order
        self.logs = {}  # by node, while it serves
        self.plexes = {}
        self.runners = {}

    def make_server(self, host):
        return _Server(self, host)

    def make_runner(self, host, plex, server):
        runner = RoleRunner(host, plex, server)
        if host.service.name == NAME:
            self.plexes[host.node], self.runners[host.node] = plex, runner
        return runner

    @property
    def service(self):
        return self.cluster.service(NAME)

    @property
    def primary(self):
        return self.service.primary

    @property
    def mirrors(self):
        return self.cluster.mirrors_of(NAME)

    @property
    def mirror(self):
        return self.mirrors[0]

    def disk(self, node):
        return self.world.host(node).disk

    def folder(self, node):
        return f"{self.cluster.config.data_dir(node)}/plexes/{self.service.id}"

    def current_log(self):
        service = self.service
        log = self.logs.get(service.primary)
        alive = self.cluster.nodes[service.primary].alive
        return log if log and alive and log.epoch == service.epoch else None

    async def log(self, after=0):
        """The Log of the newest epoch, once one later than `after` serves."""
        await self.until(lambda: (log := self.current_log()) and log.epoch > after)
        return self.current_log()

    async def until(self, condition, seconds=60):
        await self.cluster.until(condition, seconds)

    async def inside(self, work, node=None):
        """Call `work` in the primary's process, so that what it starts dies with that."""

        async def call():
            return work()

        return await self.cluster.nodes[node or self.primary].run(call)

    async def write(self, record, data=b""):
        """Returns once it is committed."""
        log = await self.log()
        await called_back(log.when_room)
        log.append(record, data)
        await called_back(log.when_committed)

    async def put(self, number, value=b"value"):
        await self.write(Record({key(number): value}))

    async def put_file(self, ino, data, first=0):
        await self.write(file_record(ino, data, first), data)

    async def make_tree(self, data=DATA):
        """Checkpoint a sound tree with one file, /folder/file, and return that file's inode."""
        blocks = blocks_in(len(data))
        inodes = [
            rows.Inode(1, 0o40755, 0, 0, 3, 0, 0, 0, parent=1, entries=1),
            rows.Inode(3, 0o40755, 0, 0, 2, 0, 0, 0, parent=1, entries=1),
            rows.Inode(4, 0o100644, 0, 0, 1, 0, 0, 0, len(data), blocks),
        ]
        changes = {rows.key_of(rows.INODES, each.ino): rows.encode(each) for each in inodes}
        changes[rows.TOTALS] = rows.encode(rows.Totals(5, 3, blocks))
        for ino, folder, name in ((3, 1, b"folder"), (4, 3, b"file")):
            changes[rows.entry_key(folder, name)] = rows.encode(rows.Entry(ino))
            changes[rows.name_key(ino, folder, name)] = b""
        await self.write(Record(changes, [Extent(4, 0, blocks, len(data))]), data)
        await self.checkpointed()
        return 4

    async def get(self, number):
        log = await self.log()
        value = log.view.get(key(number))
        await called_back(log.when_readable)
        return value

    async def read(self, ino, first, count):
        log = await self.log()
        while True:
            try:
                return bytes(log.view.read(ino, first, count))
            except CacheMiss as cold:
                await log.load(cold.ino, cold.first, cold.count)

    def hold(self, kind, receiver=None):
        """Hold back the next mirroring frame of that kind. Returns what lets it go."""
        releases = []

        def hook(frame):
            wanted = frame.endpoint == "mirroring" and receiver in (None, frame.receiver.name)
            if wanted and frame.kind == kind and not releases:
                releases.append(frame.hold())

        remove = self.network.on_send(hook)

        def release():
            remove()
            for each in releases:
                each()

        release.held = releases
        return release

    def record_frames(self):
        frames = []
        self.network.on_send(lambda f: frames.append(f) if f.endpoint == "mirroring" else None)
        return frames

    def crash(self, node):
        self.cluster.nodes[node].crash()

    def power_cut(self, *nodes):
        for node in nodes:
            self.world.host(node).power_cut()

    async def start(self, *nodes):
        for node in nodes:
            await self.cluster.start_node(node)

    async def configure(self, **changes):
        old = self.service.settings
        new = Settings(**changes).encode()
        await self.cluster.admin.execute(orders.Configure(NAME, settings=new, old_settings=old))

    async def events(self):
        return [event.text for event in await self.cluster.admin.events(limit=500)]

    async def checkpointed(self):
        """Wait until no plex in sync has anything outside its checkpoint."""
        plexes = [self.plexes[node] for node in self.service.in_sync]
        await called_back((await self.log()).when_synced)
        with trio.fail_after(10):
            while any(plex.checkpointed < plex.position.number for plex in plexes):
                await trio.sleep(0.05)
                for plex in plexes:
                    await plex.checkpoint()

    def spoil(self, node, ino, block):
        content = self.disk(node).files[f"{self.folder(node)}/{object_name(ino)}"]
        content.flip(offset_of(block) + 7)

    def remove(self, node, prefix=""):
        """Delete files of a plex whose node is not running."""
        disk = self.disk(node)
        for name in [n for n in disk.files if n.startswith(f"{self.folder(node)}/{prefix}")]:
            del disk.files[name]

    async def plant_foreign_plex(self, node):
        self.remove(node)
        machine = self.world.machine(node, Identity("stranger", Role.ADMIN))
        plex_id = PlexId("elsewhere", self.service.id)
        async with open_plex(machine, Path(self.folder(node)), plex_id, TINY, 20) as plex:
            await plex.format()

    async def contents(self, node):
        """All the rows and blocks of one plex, read from it alone."""
        plex = self.plexes[node]
        found = dict(plex.scan(b"\0", b"\xff", 1 << 30))
        for sums_key, row in [item for item in found.items() if item[0][:1] == CHECKSUMS]:
            ino, first = place_of(sums_key)
            for block in data_blocks(first, row):
                while (ino, block) not in found:
                    try:
                        found[ino, block] = bytes(plex.read(ino, block, 1))
                    except CacheMiss:
                        await plex.load(ino, block, 1)
        return found

    async def assert_alike(self):
        await self.until(lambda: set(self.service.in_sync) == set(self.service.plexes))
        await self.cluster.wait_healthy()
        await called_back((await self.log()).when_synced)
        ours = await self.contents(self.primary)
        for node in self.mirrors:
            assert self.plexes[node].position == self.plexes[self.primary].position
            assert await self.contents(node) == ours


class _Server:
    def __init__(self, rig, host):
        self._rig, self._host = rig, host
        self.meter = Meter(host.machine.clock.now)

    def counters(self):
        return {}

    async def repair_tree(self, inos, note):
        pass

    async def serve(self, log, steps):
        rig, node = self._rig, self._host.node
        self._host.record_resumed(log.epoch, steps)
        if self._host.service.name != NAME:
            await trio.sleep_forever()
        rig.served.append((node, log, trio.current_time()))
        rig.logs[node] = log
        try:
            await trio.sleep_forever()
        finally:
            if rig.logs.get(node) is log:
                del rig.logs[node]
