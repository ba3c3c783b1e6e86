import errno

import trio

from goldrush.protocol.calls import Append, Create, List, Lookup, Rename, Unlink, Write
from goldrush.protocol.mirroring import AppendRecord
from goldrush.protocol.records import MAX_IO
from goldrush.protocol.rows import ROOT
from tests.om.serving.stage import FOLDER, errno_of, make, names_in, staged
from tools.lib.simulator.world.frames import Reply


@staged()
async def test_rereading_what_has_not_changed_sends_nothing(stage):
    file = await make(stage.a, b"file", b"contents")
    await stage.a.setxattr(file, b"user.x", b"1")

    async def look():
        assert (await stage.b.lookup(ROOT, b"file")).size == 8
        assert await stage.b.lookup(ROOT, b"missing") is None
        assert await names_in(stage.b) == {b"file": file}
        assert await stage.b.read(file, 0, 4096) == b"contents"
        assert await stage.b.getxattr(file, b"user.x") == b"1"

    await look()
    sent = stage.frames()
    for pause in (0, 0.3, 60):
        await trio.sleep(pause)
        await look()
    assert sent == []


@staged()
async def test_a_change_by_one_mount_alone_costs_one_trip_to_each_copy(stage):
    folder = await make(stage.a, b"folder", mode=FOLDER)
    await trio.sleep(0.1)
    sent, mirrored = stage.frames(), stage.frames("mirroring")
    assert await stage.a.lookup(folder, b"log") is None
    file = (await stage.a.create(folder, b"log", 0o100644, 0, 0, append=True)).ino
    for _ in range(2):
        await stage.a.append(file, b"line")
    await stage.a.write(file, 0, b"L")
    await stage.a.rename(folder, b"log", folder, b"old")
    assert (await stage.a.lookup(folder, b"old")).size == 8
    await stage.a.unlink(folder, b"old")
    calls = [Create, Append, Append, Write, Rename, Unlink]
    assert sent == [kind for call in calls for kind in (call, Reply(call))]
    assert mirrored.count(AppendRecord) == len(calls)


@staged()
async def test_a_listing_brings_attributes_and_a_lookup_a_small_files_data(stage):
    folder = await make(stage.a, b"folder", mode=FOLDER)
    inos = [await make(stage.a, b"%d" % n, b"data", folder) for n in range(5)]
    small = await make(stage.a, b"small", b"data")
    sent = stage.frames()
    await stage.b.listing(folder, 0)
    assert [(await stage.b.lookup(folder, b"%d" % n)).ino for n in range(5)] == inos
    await stage.b.lookup(ROOT, b"small")
    assert await stage.b.read(small, 0, 4096) == b"data"
    assert sent == [List, Reply(List), Lookup, Reply(Lookup)]


@staged()
async def test_many_lookups_in_a_small_folder_become_one_listing_that_is_never_stale(stage):
    inos = [await make(stage.a, b"%d" % n) for n in range(32)]
    assert [(await stage.b.lookup(ROOT, b"%d" % n)).ino for n in range(32)] == inos
    assert await stage.b.lookup(ROOT, b"new") is None
    assert (stage.b.counters()["Lookup"], stage.b.counters()["List"]) == (6, 1)
    await stage.a.write(inos[31], 0, b"data")
    assert (await stage.b.lookup(ROOT, b"31")).size == 4
    await stage.a.rename(ROOT, b"30", ROOT, b"new")
    assert await stage.b.lookup(ROOT, b"30") is None
    assert (await stage.b.lookup(ROOT, b"new")).ino == inos[30]


@staged(cache_inodes=64)
async def test_lookups_do_not_list_a_folder_that_would_crowd_the_cache(stage):
    for number in range(20):
        await make(stage.b, b"%d" % number)
    await trio.sleep(1)
    for number in range(20):
        assert await stage.a.lookup(ROOT, b"%d" % number)
    assert "List" not in stage.a.counters()


@staged()
async def test_the_small_files_of_a_listing_come_together_and_never_stale(stage):
    files = {await make(stage.a, b"%d" % n, b"%d" % n): b"%d" % n for n in range(40)}
    await stage.b.listing(ROOT, 0)
    for number, file in enumerate(files):
        if number == 39:
            assert (stage.b.counters()["Read"], stage.b.counters()["ReadSmall"]) == (3, 1)
            await stage.a.write(file, 0, b"new")
            files[file] = b"new"
        assert await stage.b.read(file, 0, 100) == files[file]


@staged()
async def test_a_frozen_mount_serves_nothing_stale_and_delays_the_other_once(stage):
    files = [await make(stage.a, b"%d" % n, b"old") for n in range(50)]
    for n, file in enumerate(files):
        await stage.b.lookup(ROOT, b"%d" % n)
        assert stage.b.attr_lease(await stage.b.getattr(file)) > 0
    stage.mount_b.process.freeze()
    began = trio.current_time()
    for file in files:
        await stage.a.write(file, 0, b"new")
    assert trio.current_time() - began < 1
    stage.network.cut("b")
    stage.mount_b.process.thaw()
    job = stage.start(stage.b.read, files[0], 0, 10)
    await trio.sleep(3)
    assert not job.done.is_set()
    stage.network.plug("b")
    assert await job.result() == b"new"


@staged()
async def test_a_new_primary_waits_out_the_lease_of_a_mount_that_is_cut_off(stage):
    file = await make(stage.a, b"file")
    await stage.b.getattr(file)
    inode = await stage.b.getattr(file)
    await trio.sleep(0.01)
    assert stage.b.attr_lease(inode) > 0.3
    stage.network.cut("b")
    stage.crash_primary()
    await stage.a.write(file, 0, b"new")
    assert stage.b.attr_lease(inode) == 0


@staged()
async def test_whoever_read_without_a_lease_hears_of_the_next_change(stage):
    file = await make(stage.a, b"file", b"one")
    await stage.b.getattr(file)
    await stage.a.write(file, 0, b"two")
    assert await stage.b.read(file, 0, 10) == b"two"
    assert stage.b.attr_lease(await stage.b.getattr(file)) == 0
    stage.mount_b.kernel.dropped.clear()
    await stage.a.write(file, 0, b"six")
    assert stage.mount_b.kernel.dropped == [file]


@staged(cache_inodes=16)
async def test_a_mount_caches_no_more_inodes_than_it_may(stage):
    for n in range(100):
        await make(stage.b, b"%d" % n)
    inodes = [await stage.a.lookup(ROOT, b"%d" % n) for n in range(100)]
    assert 8 <= sum(stage.a.attr_lease(inode) > 0 for inode in inodes) <= 16


@staged()
async def test_a_listing_neither_skips_nor_repeats_across_deletions_and_a_failover(stage):
    kept = {b"kept%d" % n for n in range(300)}
    for name in [*sorted(kept), *(b"gone%d" % n for n in range(100))]:
        await make(stage.a, name)
    page = await stage.b.listing(ROOT, 0)
    seen = [listed.name for listed in page]
    for n in range(100):
        await stage.a.unlink(ROOT, b"gone%d" % n)
    stage.crash_primary()
    while page := await stage.b.listing(ROOT, page[-1].cookie):
        seen += [listed.name for listed in page]
    assert len(seen) == len(set(seen))
    assert kept <= set(seen)


@staged()
async def test_reading_ahead_never_gives_what_has_been_overwritten(stage):
    file = await make(stage.a, b"big")
    for index in range(6):
        await stage.a.write(file, index * MAX_IO, bytes([index]) * MAX_IO)
    await stage.b.getattr(file)
    step = MAX_IO // 4
    for offset in range(0, 6 * MAX_IO, step):
        if offset == 3 * MAX_IO:
            assert stage.b.counters()["Read"] < offset // step
            await stage.a.write(file, 4 * MAX_IO, b"\xff" * MAX_IO)
        index = offset // MAX_IO
        assert (
            await stage.b.read(file, offset, step) == bytes([255 if index == 4 else index]) * step
        )


@staged()
async def test_bad_names_are_refused_by_the_primary(stage):
    for name in (b"", b".", b"..", b"a/b", b"a\0b"):
        assert await errno_of(make(stage.a, name)) == errno.EINVAL
    assert await errno_of(make(stage.a, b"n" * 256)) == errno.ENAMETOOLONG
    assert await names_in(stage.b) == {}
