"""Resync, scrub and rebuild keep what snapshots hold, and never make it live."""

import pytest
import trio

from fom.base.errors import UserError
from goldrush.om.scrub.client import scrub_volume
from goldrush.protocol import rows
from goldrush.protocol.records import BLOCK, Record
from goldrush.protocol.rows import ROOT
from goldrush.protocol.scrub import DEFAULT_RATE
from goldrush.protocol.snapshots.snapshot_rows import CHANGES, STORE
from goldrush.protocol.view import totals_of
from goldrush.volume.ondisk.limits import TINY
from goldrush.volume.ondisk.objects import object_name, offset_of
from goldrush.volume.repair.fsck import problems_in
from tests.om.serving.stage import make, names_in
from tests.om.snapshots.rig import (
    delete_all_and_check,
    settled,
    tree_in,
    tree_of,
    with_operator,
)


async def fill(stage):
    return [await make(stage.a, name, name * BLOCK) for name in (b"over", b"cut", b"gone")]


async def change(stage, inos):
    """Leaves blocks in the store, hidden in a live file, and hidden with no inode."""
    await stage.a.write(inos[0], 0, b"new")
    await stage.a.setattr(inos[1], size=0)
    await stage.a.setattr(inos[1], size=BLOCK)
    await stage.a.unlink(ROOT, b"gone")
    await settled(stage)
    await trio.sleep(2)  # for a checkpoint


def files_on(stage, node, ending):
    files = stage.world.host(node).disk.files
    return {name: content for name, content in files.items() if name.endswith(ending)}


def rot(stage, node, ino):
    (content,) = files_on(stage, node, object_name(ino)).values()
    content.flip(offset_of(0))


async def scrub(stage):
    admin = stage.cluster.admin
    return await scrub_volume(admin, admin.dialer, "shared", DEFAULT_RATE, lambda _: None)


@with_operator(limits=TINY)
async def test_a_full_resync_brings_the_snapshots_along(stage, operator):
    cluster, inos = stage.cluster, await fill(stage)
    await operator.create("one")
    before = await tree_of(stage.a)
    await trio.sleep(2)
    (mirror,) = cluster.mirrors_of()
    await cluster.stop_node(mirror)
    await change(stage, inos)
    for number in range(TINY.history_records):  # so that the journal does not reach back
        await stage.a.write(inos[0], 0, b"%d" % number)
    await trio.sleep(2)
    await cluster.start_node(mirror)
    await cluster.wait_healthy()
    report = await scrub(stage)
    assert report.is_clean and not (report.recopied or report.repaired_blocks)
    await stage.fail_over()
    assert cluster.primary_of() == mirror
    assert await tree_in(stage.b, "one") == before
    await delete_all_and_check(stage, operator)


@with_operator(limits=TINY)
async def test_a_scrub_repairs_kept_blocks_and_revives_none(stage, operator):
    cluster, inos = stage.cluster, await fill(stage)
    await operator.create("one")
    before = await tree_of(stage.a)
    await change(stage, inos)
    after = await tree_of(stage.a)
    rot(stage, cluster.primary_of(), STORE)
    for ino in inos[1:]:
        rot(stage, cluster.mirrors_of()[0], ino)
    report = await scrub(stage)
    assert (report.is_clean, report.repaired_blocks, report.repaired_tree) == (True, 3, 0)
    assert (await tree_of(stage.b), await tree_in(stage.b, "one")) == (after, before)


@with_operator(limits=TINY, nodes=1, copies=1)
async def test_a_scrub_checks_the_rows_of_snapshots(stage, operator):
    inos = await fill(stage)
    await operator.create("one")
    await change(stage, inos)
    plex = stage.plex()
    totals, ((listed, _),) = totals_of(plex), plex.scan(*rows.span(CHANGES), 1)
    wrong = rows.Totals(totals.next_ino, totals.inodes, totals.blocks, 0, totals.kept + 1)
    record = Record({rows.TOTALS: rows.encode(wrong), listed: None})
    plex.append(
        plex.position._replace(number=plex.position.number + 1), record, rows.encode(record)
    )
    assert len(problems_in(plex)) == 2
    report = await scrub(stage)
    assert totals_of(plex) == totals
    assert [each.what for each in report.damage] == [
        "snapshot one does not list that it keeps a row of inode 1"
    ]


@with_operator(limits=TINY, nodes=1, copies=1)
async def test_a_restore_that_meets_lost_blocks_is_undone(stage, operator):
    early, inos = await make(stage.a, b"early"), await fill(stage)
    await operator.create("one")
    await stage.a.setattr(early, mode=0o600)
    await change(stage, inos)
    after = await tree_of(stage.a)
    rot(stage, "n1", STORE)
    for command in (operator.restore("one"), operator.send("one")):
        with pytest.raises(UserError, match="damaged on every copy"):
            await command
    assert await tree_of(stage.b) == after
    assert await operator.names() == ["one"]
    await delete_all_and_check(stage, operator)


@with_operator(limits=TINY, nodes=1, copies=1)
async def test_a_rebuild_names_the_snapshots_that_it_loses_and_revives_nothing(stage, operator):
    cluster, inos = stage.cluster, await fill(stage)
    for name in ("one", "deleted", "two"):
        await operator.create(name)
    await operator.delete("deleted")
    await change(stage, inos)
    await cluster.stop_node("n1")
    for name in files_on(stage, "n1", "metadata.db"):
        del stage.world.host("n1").disk.files[name]
    await cluster.start_node("n1")
    await cluster.wait_healthy()
    pm = (await cluster.mount(host="c")).pm
    assert set(await names_in(pm)) == {b"over", b"cut"}
    assert await pm.read(inos[1], 0, BLOCK) == bytes(BLOCK)
    assert await operator.names() == []
    events = [event.text for event in await cluster.admin.events()]
    assert any(text.endswith("the rebuild has lost these snapshots: one, two") for text in events)
    await delete_all_and_check(stage, operator)
