"""Taking, browsing, comparing, deleting and restoring snapshots, in a simulated cluster."""

import errno
import functools

import pytest
import trio
from msgspec.structs import replace

from fom.base.errors import UserError
from fom.model.orders import Configure
from goldrush.fs.snapshots import browsing, view
from goldrush.fs.snapshots.naming import DAY, HOUR, surplus
from goldrush.om.serving.snapshots import catalog, transitions
from goldrush.protocol.calls import KEEP_SIZE
from goldrush.protocol.mirroring import AppendRecord
from goldrush.protocol.records import BLOCK, MAX_IO
from goldrush.protocol.rows import RAW_DISK, ROOT
from goldrush.protocol.sessions import Claim
from goldrush.protocol.settings import Retention, Settings
from goldrush.protocol.snapshots.snapshot_rows import TRANSITION, Snapshot
from goldrush.volume.live.rows import LiveRows
from goldrush.volume.plex import Plex
from tests.om.serving.stage import FILE, FOLDER, errno_of, make, names_in
from tests.om.snapshots.rig import (
    delete_all_and_check,
    run,
    settled,
    top_of,
    tree_in,
    tree_of,
    with_operator,
)

ALONE = {"nodes": 1, "copies": 1}


@with_operator(**ALONE)
async def test_a_snapshot_is_read_only_and_has_inode_numbers_of_its_own(stage, operator):
    pm = stage.a
    assert await pm.newer.snapshots_of(ROOT) is None
    live = await make(pm, b"file", b"old")
    await operator.create("one")
    await operator.create("two")
    listing = await pm.newer.snapshots_of(ROOT)
    assert set(await names_in(pm, listing.ino)) == {b"one", b"two"}
    tops = [await top_of(pm, name) for name in ("one", "two")]
    old, other = [(await names_in(pm, top))[b"file"] for top in tops]
    assert len({live, old, other}) == 3
    assert set(await names_in(pm)) == {b"file"}
    for change in (
        pm.write(old, 0, b"x"),
        pm.setattr(old, mode=0o777),
        pm.unlink(tops[0], b"file"),
        pm.rename(ROOT, b"file", tops[0], b"new"),
        pm.rmdir(listing.ino, b"one"),
        make(pm, b"new", folder=listing.ino),
    ):
        assert await errno_of(change) == errno.EROFS
    assert await errno_of(pm.link(old, ROOT, b"new")) == errno.EXDEV
    assert await pm.read(old, 0, 9) == b"old"
    await operator.delete("one")
    assert await errno_of(pm.read(old, 0, 9)) == errno.ESTALE
    assert await pm.read(other, 0, 9) == b"old"


def test_a_listing_pauses_while_it_skips_newer_names(monkeypatch):
    monkeypatch.setattr(view, "_PAGE", 2)
    monkeypatch.setattr(browsing, "PAGES_AT_ONCE", 2)

    async def scenario(stage, operator):
        for number in range(40):
            await make(stage.a, b"%d" % number)
            if number == 4:
                await operator.create("few")
        listed = await stage.b.listing(await top_of(stage.b, "few"), 0)
        assert sorted(each.name for each in listed) == [b"0", b"1", b"2", b"3", b"4"]

    run(scenario, **ALONE)


def test_bad_names_and_one_snapshot_too_many_are_refused(monkeypatch):
    monkeypatch.setattr(catalog, "MAX_SNAPSHOTS", 2)

    async def scenario(stage, operator):
        for name in ("..", "a/b", "-x", "a b", "é", "x" * 129, "a\n", "x" * 5000):
            with pytest.raises(UserError, match="no snapshot can be called"):
                await operator.create(name)
        unnamed = await operator.create()
        with pytest.raises(UserError, match="already"):
            await operator.create(unnamed.name)
        assert (await operator.create()).name == f"{unnamed.name}.2"
        with pytest.raises(UserError, match="which is the limit"):
            await operator.create("third")

    run(scenario, **ALONE)


@with_operator(**ALONE)
async def test_diff_names_what_was_added_changed_renamed_and_removed(stage, operator):
    pm = stage.a
    folder = await make(pm, b"d", mode=FOLDER)
    names = b"same", b"sly", b"moved", b"gone", b"linked", b"rewritten"
    inos = {name: await make(pm, name, b"data", folder) for name in names}
    times = {name: (await pm.getattr(ino)).mtime for name, ino in inos.items()}
    await operator.create("one")
    for name, data in ((b"sly", b"DATA"), (b"rewritten", b"data")):
        await pm.write(inos[name], 0, data)
        await pm.setattr(inos[name], mtime=times[name])
    await pm.rename(folder, b"moved", ROOT, b"here")
    await pm.unlink(folder, b"gone")
    await pm.link(inos[b"linked"], folder, b"again")
    await make(pm, b"brief")
    await pm.unlink(ROOT, b"brief")
    await make(pm, b"\xff")
    expected = [
        ("added", b"", b"/d/again"),
        ("added", b"", b"/\xff"),
        ("changed", b"", b"/"),
        ("changed", b"", b"/d"),
        ("changed", b"", b"/d/sly"),
        ("removed", b"", b"/d/gone"),
        ("renamed", b"/d/moved", b"/here"),
    ]
    assert await operator.diff("one") == expected
    await operator.create("two")
    await pm.unlink(folder, b"sly")
    assert await operator.diff("one", "two") == expected
    assert ("renamed", b"/here", b"/d/moved") in await operator.diff("two", "one")


def test_commands_touch_as_many_rows_in_a_volume_ten_times_the_size(monkeypatch):
    touched = [0]
    get, scan = LiveRows.get, LiveRows.scan

    def counted_get(self, key):
        touched[0] += 1
        return get(self, key)

    def counted_scan(self, *span):
        found = scan(self, *span)
        touched[0] += 1 + len(found)
        return found

    monkeypatch.setattr(LiveRows, "get", counted_get)
    monkeypatch.setattr(LiveRows, "scan", counted_scan)

    async def scenario(files, costs, stage, operator):
        async def cost_of(command):
            await trio.sleep(1)  # for the background work of what came before
            before = touched[0]
            await command
            costs.append(touched[0] - before)

        inos = [await make(stage.a, b"%d" % number, b"old") for number in range(files)]
        await cost_of(operator.create("one"))
        for ino in inos[:: files // 10]:
            await stage.a.write(ino, 0, b"new")
        await cost_of(operator.create("two"))
        await cost_of(operator.diff("one", "two"))
        await cost_of(operator.send("two", "one"))
        await cost_of(operator.restore("one"))
        await cost_of(operator.delete("one"))

    small, large = [], []
    run(functools.partial(scenario, 20, small), **ALONE)
    run(functools.partial(scenario, 200, large), **ALONE)
    assert large == pytest.approx(small, rel=0.1, abs=2)


def test_deleting_and_restoring_a_large_file_copy_no_data(monkeypatch):
    written, append = [], Plex.append

    def counted(self, position, record, body, data=b""):
        written.append(len(data))
        append(self, position, record, body, data)

    monkeypatch.setattr(Plex, "append", counted)

    async def scenario(stage, operator):
        pm = stage.a
        big, cut = await make(pm, b"big"), await make(pm, b"cut", b"c" * MAX_IO)
        for index in range(6):
            await pm.write(big, index * MAX_IO, b"%d" % index * MAX_IO)
        before = await tree_of(pm)
        await operator.create("whole")
        written.clear()
        await pm.unlink(ROOT, b"big")
        await pm.setattr(cut, size=MAX_IO // 2)
        assert (await settled(stage)).kept * BLOCK == 6.5 * MAX_IO
        assert await operator.sizes() == {"whole": 6.5 * MAX_IO}
        await pm.setattr(cut, size=MAX_IO)
        assert await pm.read(cut, MAX_IO // 2 - 1, 3) == b"c\0\0"
        await operator.restore("whole")
        assert sum(written) == 0
        assert (await settled(stage)).kept == 0
        assert await tree_of(stage.b) == before

    run(scenario, **ALONE)


def test_the_old_attributes_of_many_files_are_kept_in_records_of_bounded_size(monkeypatch):
    sizes, append = [], Plex.append

    def measured(self, position, record, body, data=b""):
        sizes.append(len(body))
        append(self, position, record, body, data)

    monkeypatch.setattr(Plex, "append", measured)

    async def scenario(stage, operator):
        names = [b"%d" % number for number in range(24)]
        inos = [await make(stage.a, name) for name in names]
        await operator.create("plain")
        for ino in inos:
            await stage.a.setxattr(ino, b"user.large", bytes(1 << 16))
        undo = await operator.restore("plain")
        await operator.restore(undo)
        await operator.create("large")
        for name in names:
            await stage.a.unlink(ROOT, name)
        await delete_all_and_check(stage, operator)
        assert max(sizes) < 1.2 * MAX_IO

    run(scenario, **ALONE)


@with_operator(settings=Settings(size_limit=16 * BLOCK), **ALONE)
async def test_on_a_full_volume_only_overwriting_fails(stage, operator):
    pm = stage.a
    full, spare = await make(pm, b"full", b"a" * 12 * BLOCK), await make(pm, b"reserved")
    await pm.fallocate(spare, KEEP_SIZE, 0, 3 * BLOCK)
    await operator.create("one")
    before = await tree_of(pm)
    await pm.write(full, 0, b"b")
    await pm.write(full, 1, b"b")  # The block is copied only once.
    assert (await pm.statfs()).free_bytes == 0
    assert await errno_of(pm.write(full, BLOCK, b"b")) == errno.ENOSPC
    await pm.write(spare, 0, b"r" * 3 * BLOCK)
    # It would copy one block, and reserve three again.
    with pytest.raises(UserError, match=r"lacks 16\.0 KiB of space"):
        await operator.restore("one")
    await operator.create("two")
    await pm.unlink(ROOT, b"full")
    assert await errno_of(make(pm, b"new", b"x")) == errno.ENOSPC
    assert await tree_in(pm, "one") == before
    await delete_all_and_check(stage, operator)
    assert (await pm.statfs()).free_bytes == 13 * BLOCK


@pytest.mark.parametrize("fault", ["failover", "power cut"])
def test_a_restore_is_finished_after_a_fault_and_no_mount_sees_a_mixture(fault, monkeypatch):
    monkeypatch.setattr(transitions, "BATCH", 2)
    apply = transitions.Transitions._apply

    async def slowly(*arguments, **options):
        await trio.sleep(0.2)  # so that the copies hold a restore that is half done
        await apply(*arguments, **options)

    monkeypatch.setattr(transitions.Transitions, "_apply", slowly)

    async def scenario(stage, operator):
        inos = [await make(stage.a, b"%d" % number, b"old") for number in range(12)]
        await operator.create("old")
        for ino in inos:
            await stage.a.write(ino, 0, b"new")
        unnamed = await make(stage.a, b"open", b"mine")
        stage.a.hold(unnamed)
        await stage.a.fsync()
        seen, records = [], []

        async def look():
            while seen[-len(inos) :] != [b"old"] * len(inos):
                seen.extend([await stage.b.read(ino, 0, 3) for ino in inos])
                await trio.sleep(0.05)

        def strike(frame):
            if frame.kind is AppendRecord and len(records) < 9 and stage.plex().get(TRANSITION):
                records.append(frame)
                for node in list(stage.cluster.nodes) if len(records) == 9 else ():
                    if fault == "power cut":
                        stage.world.host(node).power_cut()
                    elif node == stage.cluster.primary_of():
                        stage.cluster.nodes[node].crash()

        stage.network.on_send(strike)
        looking, restoring = stage.start(look), stage.start(operator.restore, "old")
        await stage.cluster.until(lambda: len(records) == 9)
        for node, process in list(stage.cluster.nodes.items()):
            if not process.alive:
                await stage.cluster.start_node(node)
        undo = await restoring.result()
        await looking.result()
        assert seen == sorted(seen)
        assert await operator.names() == ["old", undo]
        assert await tree_of(stage.a) == await tree_in(stage.b, "old")
        assert await stage.a.read(unnamed, 0, 9) == b"mine"
        await operator.restore(undo)
        assert (await stage.b.lookup(ROOT, b"open")).ino == unnamed
        assert await stage.b.read(inos[0], 0, 3) == b"new"

    run(scenario)


@with_operator(**ALONE)
async def test_a_mount_of_one_snapshot_shows_it_until_it_is_deleted(stage, operator):
    ino = await make(stage.a, b"file", b"old")
    await operator.create("one")
    before = await tree_of(stage.a)
    with pytest.raises(UserError, match="no snapshot 'other'"):
        await stage.cluster.mount(host="c", snapshot="other", read_only=True)
    with pytest.raises(UserError, match="can only be read"):
        await stage.cluster.mount(host="d", snapshot="one")
    pm = (await stage.cluster.mount(host="e", snapshot="one", read_only=True)).pm
    await stage.a.write(ino, 0, b"new")
    await stage.a.create(ROOT, b"later", FILE, 0, 0)
    assert await tree_of(pm) == before
    assert await errno_of(pm.getattr(ino)) == errno.ESTALE
    await operator.delete("one")
    await operator.create("one")
    assert await errno_of(pm.lookup(ROOT, b"later")) == errno.EIO


@with_operator(**ALONE)
async def test_a_raw_volume_is_restored_only_while_detached(stage, operator):
    cluster = stage.cluster
    await cluster.create_volume("disk", Settings(raw_size=MAX_IO), copies=1)
    operator = type(operator)(cluster, "disk")
    holder = await cluster.mount("disk", "c", claim=Claim.EXCLUSIVE)
    await holder.pm.write(RAW_DISK, 0, b"old")
    await operator.create("one")
    await holder.pm.write(RAW_DISK, 0, b"new")
    reader = (await cluster.mount("disk", "d", snapshot="one", read_only=True)).pm
    with pytest.raises(UserError, match="attached on c; detach"):
        await operator.restore("one")
    await holder.unmount()
    await operator.restore("one")
    assert await reader.read((await reader.lookup(ROOT, b"disk")).ino, 0, 3) == b"old"
    again = await cluster.mount("disk", "c", claim=Claim.EXCLUSIVE)
    assert await again.pm.read(RAW_DISK, 0, 3) == b"old"


@with_operator()
async def test_the_schedule_goes_on_through_a_failover_and_spares_others(stage, operator):
    await operator.create("mine")
    old = stage.cluster.service().settings
    new = replace(Settings.decode(old), snapshot_every=2.0, snapshot_keep=Retention(latest=2))
    await stage.cluster.admin.execute(Configure("shared", None, None, new.encode(), old, ""))
    await trio.sleep(0.5)
    _, mounted, *_ = await operator.names()
    await stage.cluster.mount(host="c", snapshot=mounted, read_only=True)
    await trio.sleep(3)
    await stage.fail_over()
    await trio.sleep(5)
    listed = [each.snapshot for each in await operator.client.list()]
    assert [each.name for each in listed[:2]] == ["mine", mounted]
    assert len(listed) == 4
    assert listed[3].taken - listed[2].taken == pytest.approx(2e9, rel=0.05)
    with trio.fail_after(5):  # The status follows within a second.
        while (figures := (await stage.cluster.admin.service("shared")).snapshots).count != 4:
            await trio.sleep(0.1)
    assert figures.newest_ns >= listed[2].taken


def test_thinning_keeps_the_first_of_each_hour_day_and_week():
    monday, alive = 4 * DAY + 2800 * 7 * DAY, []
    for number in range(1, 4 * 24 * 30):
        alive.append(Snapshot(number, b"", "", monday + number * HOUR // 4, 0, scheduled=True))
        gone = surplus(alive, Retention(2, hours=3, days=2, weeks=2))
        alive = [each for each in alive if each not in gone]
    hours = [(each.taken - monday) / HOUR for each in alive]
    assert hours == [21 * 24, 28 * 24, 29 * 24, 717, 718, 719, 719.5, 719.75]


@with_operator()
async def test_a_file_that_was_read_shows_zeros_where_it_has_since_been_cut(stage, operator):
    size = 1 << 20
    ino = await make(stage.a, b"file", b"x" * size)
    await operator.create("held")
    assert await stage.b.read(ino, size // 2, 4, direct=True) == b"xxxx"
    await stage.a.setattr(ino, size=0)
    await stage.a.setattr(ino, size=size)
    assert await stage.b.read(ino, size // 2, 4, direct=True) == bytes(4)
