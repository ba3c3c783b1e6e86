"""A scrub repairs the tree under mounts that go on using it."""

from random import Random

import pytest
import trio

from fom.base.identity import Identity, Role
from fom.rpc.dialer import Dialer
from goldrush.fs import tree
from goldrush.om.scrub.client import scrub_volume
from goldrush.protocol import rows
from goldrush.protocol.records import BLOCK, Record
from goldrush.protocol.rows import ROOT, Totals
from goldrush.protocol.scrub import DEFAULT_RATE
from goldrush.protocol.view import scan_all
from goldrush.volume.ondisk.limits import PlexLimits
from goldrush.volume.repair.fsck import problems_in
from tests.om.serving.stage import FOLDER, make, names_in, play
from tests.volume.test_tree import changed, named
from tools.lib.simulator.scenario.plexes import PlexInspector, contents_of, differences, strays

DATA = b"d" * 2 * BLOCK


class Scene:
    """/outer/inner/file and /other, and a way to harm their rows on any copies."""

    def __init__(self, stage, plexes):
        self.stage, self.cluster, self._plexes = stage, stage.cluster, plexes

    async def build(self):
        a = self.stage.a
        self.outer = await make(a, b"outer", mode=FOLDER)
        self.inner = await make(a, b"inner", folder=self.outer, mode=FOLDER)
        self.file = await make(a, b"file", DATA, self.inner)
        self.other = await make(a, b"other", b"other")

    @property
    def view(self):
        return self._plexes.of(self.cluster.nodes[self.cluster.primary_of()])

    @property
    def copies(self):
        return [self._plexes.of(self.cluster.nodes[node]) for node in self.cluster.service().plexes]

    async def harm(self, changes, copies=None):
        """The rows ride on the next record, as they would after a bug."""
        for plex in copies or self.copies:

            def append(position, record, _, data, plex=plex):
                del plex.append
                record = Record(record.rows | changes, record.extents)
                plex.append(position, record, rows.encode(record), data)

            plex.append = append
        await self.stage.a.write(self.other, 0, b"other")
        self.stage.network.reset("a")  # so that it forgets what it had cached

    async def scrub(self):
        world = self.stage.world
        dialer = Dialer(world.machine("admin", Identity("admin", Role.ADMIN)), world.nursery)
        return await scrub_volume(
            self.cluster.admin, dialer, "shared", DEFAULT_RATE, lambda _: None
        )

    async def files(self, pm, folder=ROOT):
        found = {}
        for name, ino in (await names_in(pm, folder)).items():
            if (await pm.getattr(ino)).mode & FOLDER & ~0o777:
                inside = await self.files(pm, ino)
                found |= {name + b"/" + path: data for path, data in inside.items()}
            else:
                found[name] = await pm.read(ino, 0, 4 * BLOCK)
        return found

    async def assert_repaired(self):
        report = await self.scrub()
        assert report.is_clean and not report.recopied
        assert problems_in(self.view) == []
        assert differences([await contents_of(plex) for plex in self.copies]) == []
        return report


def with_scene(scenario):
    plexes = PlexInspector(PlexLimits())

    async def main(stage):
        scene = Scene(stage, plexes)
        await scene.build()
        await scenario(scene)

    with plexes.watching():
        play(main)


def cycle(s):
    moved = named(ROOT, b"outer", s.outer, exists=False) | named(s.inner, b"outer", s.outer)
    return moved | changed(s.view, s.outer, parent=s.inner)


def gone(ino):
    return {rows.key_of(rows.INODES, ino): None}


def orphaned(s, ino):
    return changed(s.view, ino, nlink=0) | {rows.key_of(rows.ORPHANS, ino): b""}


IN_PLACE = "outer/inner/file"
HARMS = {
    "too many links": (lambda s: changed(s.view, s.file, nlink=2), IN_PLACE),
    "a named orphan": (lambda s: orphaned(s, s.file), IN_PLACE),
    "a folder's counts": (lambda s: changed(s.view, s.outer, nlink=2, entries=0), IN_PLACE),
    "a wrong parent": (lambda s: changed(s.view, s.inner, parent=ROOT), IN_PLACE),
    "blocks beyond the size": (lambda s: changed(s.view, s.file, size=1, blocks=7), IN_PLACE),
    "no entry": (lambda s: {rows.entry_key(s.inner, b"file"): None}, IN_PLACE),
    "no name": (lambda s: {rows.name_key(s.file, s.inner, b"file"): None}, IN_PLACE),
    "a stale name": (lambda s: {rows.name_key(s.inner, s.outer, b"a"): b""}, IN_PLACE),
    "a folder named twice": (lambda s: named(ROOT, b"again", s.inner), IN_PLACE),
    "an entry for nothing": (lambda s: named(s.inner, b"ghost", 999), IN_PLACE),
    "no inode": (lambda s: gone(ROOT) | gone(s.inner), IN_PLACE),
    "the totals": (lambda s: {rows.TOTALS: rows.encode(Totals(2, 1, 0))}, IN_PLACE),
    "the total of blocks": (lambda s: {rows.TOTALS: rows.encode(Totals(99, 5, 0))}, IN_PLACE),
    "a lost file": (
        lambda s: named(s.inner, b"file", s.file, exists=False),
        "lost+found/#{s.file}",
    ),
    "a removed folder in use": (
        lambda s: named(s.outer, b"inner", s.inner, exists=False) | orphaned(s, s.inner),
        "lost+found/#{s.inner}/file",
    ),
    "a cycle": (cycle, "lost+found/#{s.outer}/inner/file"),
}


@pytest.mark.parametrize("kind", HARMS)
def test_a_scrub_repairs_the_tree_on_every_copy_and_no_mount_keeps_the_old_one(kind):
    harm, path = HARMS[kind]

    async def scenario(s):
        await s.harm(harm(s))
        if kind != "no inode":
            await names_in(s.stage.b)
            await s.stage.b.getattr(s.file)
        assert (await s.assert_repaired()).repaired_tree
        assert await s.stage.b.getattr(s.file) == tree.inode_at(s.view, s.file)
        assert strays(s.view) == []
        await make(s.stage.a, b"new", b"new")
        expected = {path.format(s=s).encode(): DATA, b"other": b"other", b"new": b"new"}
        assert await s.files(s.stage.b) == expected
        assert not (await s.scrub()).repaired_tree

    with_scene(scenario)


@pytest.mark.parametrize("seed", range(6))
def test_any_mix_of_harms_is_repaired_with_no_data_lost(seed):
    async def scenario(s):
        random, changes = Random(seed), {}
        await make(s.stage.a, b"lost+found", b"a file")
        # An orphan that loses its name too is a deleted file.
        for kind in random.sample([kind for kind in HARMS if kind != "a named orphan"], 4):
            changes |= HARMS[kind][0](s)
        tables = (rows.ENTRIES, rows.NAMES)
        keys = [key for table in tables for key, _ in scan_all(s.view, *rows.span(table))]
        await s.harm(changes | dict.fromkeys(random.sample(keys, 3)))
        await s.assert_repaired()
        assert set((await s.files(s.stage.b)).values()) == {DATA, b"other", b"a file"}

    with_scene(scenario)


def test_a_big_folder_is_recounted_while_a_mount_keeps_changing_it():
    async def scenario(s):
        async def churn():
            while not done.is_set():
                await make(s.stage.b, b"busy", folder=s.inner)
                await s.stage.b.unlink(s.inner, b"busy")

        for number in range(140):
            await make(s.stage.a, b"%d" % number, folder=s.inner)
        await s.harm(changed(s.view, s.inner, entries=7) | changed(s.view, s.file, nlink=5))
        # A count that a change overtakes is not compared, so this is what names the folder.
        await s.harm({rows.name_key(s.file, s.inner, b"file"): None})
        done = trio.Event()
        job = s.stage.start(churn)
        report = await s.scrub()
        done.set()
        await job.result()
        assert report.is_clean and problems_in(s.view) == []
        assert (await s.stage.a.getattr(s.inner)).entries == 141

    with_scene(scenario)


def test_a_file_that_is_open_but_unlinked_does_not_come_back():
    async def scenario(s):
        s.stage.b.hold(s.file)
        await s.stage.a.unlink(s.inner, b"file")
        await s.harm(changed(s.view, s.file, blocks=9))
        assert (await s.scrub()).repaired_tree
        assert await s.files(s.stage.a) == {b"other": b"other"}
        assert await s.stage.b.read(s.file, 0, len(DATA)) == DATA

    with_scene(scenario)


def test_nothing_is_guessed_while_a_mirror_may_have_the_sound_tree():
    async def scenario(s):
        await s.harm(named(s.inner, b"file", s.file, exists=False), [s.view])
        report = await s.scrub()
        assert report.damage and not report.repaired_tree and not report.recopied
        await s.stage.fail_over()
        assert (await s.scrub()).is_clean
        assert (await s.files(s.stage.b))[IN_PLACE.encode()] == DATA

    with_scene(scenario)
