"""Sending and receiving, in a simulated cluster."""

import io
import stat

import msgspec
import pytest
import trio

from fom.base.errors import UserError
from goldrush.fs.snapshots import frames, naming
from goldrush.om.quota_client import QuotaClient
from goldrush.om.serving.snapshots import receiving
from goldrush.om.snapshots.stream import FRAME, PREAMBLE, StreamReader, StreamWriter
from goldrush.protocol import rows
from goldrush.protocol.calls import KEEP_SIZE
from goldrush.protocol.records import BLOCK, MAX_BLOCKS
from goldrush.protocol.rows import ROOT
from goldrush.protocol.settings import Settings
from goldrush.protocol.snapshots.snapshot_calls import (
    BeginReceive,
    BlocksItem,
    InodeItem,
    RemovalItem,
    RowItem,
    StageFrame,
)
from tests.om.serving.stage import FOLDER, make, names_in, staged
from tests.om.snapshots.rig import Operator, run, settled, tree_in, tree_of, with_operator
from tools.lib.common.acl_text import packed

ALONE = {"nodes": 1, "copies": 1}


async def far_volume(stage, settings=None, copies=1):
    await stage.cluster.create_volume("far", settings, copies=copies)
    return Operator(stage.cluster, "far"), (await stage.cluster.mount("far", "c")).pm


async def fill(pm):
    folder = await make(pm, b"\xff odd\n", mode=FOLDER)
    file = await make(pm, b"x" * 255, b"data", folder)
    await pm.write(file, 1 << 40, b"far out")
    await pm.write(file, 4 * BLOCK, bytes(BLOCK))  # zeros that are no hole
    await pm.fallocate(file, KEEP_SIZE, 8 * BLOCK, 2 * BLOCK)
    await pm.link(file, ROOT, b"link")
    await pm.setxattr(file, b"user.big", b"v" * 65536)
    await pm.newer.set_acl(file, packed("u::rw-,u:7:r--,g::---,m::r--,o::---"))
    await pm.create(ROOT, b"symlink", stat.S_IFLNK | 0o777, 1, 2, target=b"\xfe/..")
    await pm.create(ROOT, b".snapshots", stat.S_IFCHR | 0o600, 0, 0, rdev=259)
    return file


def reader_of(stream):
    source = io.BytesIO(stream)

    async def read(count):
        return source.read(count)

    return StreamReader(read)


async def stream_of(header, *bodies):
    out = io.BytesIO()

    async def write(parts):
        out.writelines(parts)

    writer = StreamWriter(write)
    await writer.header(header)
    for body, data in bodies:
        await writer.changes(body, data)
    await writer.end()
    return out.getvalue()


@with_operator(**ALONE)
async def test_a_stream_keeps_everything_and_the_changes_can_be_sent_back(stage, operator):
    far, pm = await far_volume(stage)
    file = await fill(stage.a)
    await operator.create("one")
    await far.receive(await operator.send("one"))
    assert await tree_of(pm) == await tree_in(pm, "one") == await tree_of(stage.a)
    await pm.write(file, 0, b"changed far away")
    await make(pm, b"made there", b"new")
    await pm.unlink(ROOT, b"link")
    await far.create("two")
    back = await far.send("two", "one")
    assert len(back) < 2000
    received = await operator.receive(back)
    assert received.undo is None
    assert await tree_of(stage.b) == await tree_of(pm)
    assert await operator.names() == ["one", "two"]


@with_operator(**ALONE)
async def test_a_changed_target_is_replaced_only_by_force_and_is_kept(stage, operator):
    far, pm = await far_volume(stage)
    await operator.create("one")
    await make(stage.a, b"folder", mode=FOLDER)
    await operator.create("two")
    full, changes = await operator.send("one"), await operator.send("two", "one")
    with pytest.raises(UserError, match="since the snapshot 'one', and far does not have it"):
        await far.receive(changes)
    await far.create("one")
    with pytest.raises(UserError, match="has only another snapshot of that name"):
        await far.receive(changes)
    with pytest.raises(UserError, match="has a snapshot called one already"):
        await far.receive(full)
    await far.delete("one")
    await far.receive(full)
    await make(pm, b"stray", b"mine")
    with pytest.raises(UserError, match="has changed since the snapshot one"):
        await far.receive(changes)
    undo = (await far.receive(changes, force=True)).undo.name
    assert set(await names_in(pm)) == {b"folder"}
    assert set(await tree_in(pm, undo)) == {b"", b"/stray"}
    with pytest.raises(UserError, match="has the snapshot two already"):
        await far.receive(changes)


def test_the_undo_snapshot_never_takes_the_name_of_the_one_that_arrives(monkeypatch):
    name_by_time = naming.name_by_time
    monkeypatch.setattr(naming, "name_by_time", lambda stem, _, taken: name_by_time(stem, 0, taken))
    name = name_by_time("before-receive-", 0, ())

    async def scenario(stage, operator):
        far, pm = await far_volume(stage)
        await operator.create("one")
        await operator.create(name)
        await far.receive(await operator.send("one"))
        await make(pm, b"stray")
        await far.receive(await operator.send(name, "one"), force=True)
        assert sorted(await far.names()) == [name, f"{name}.2", "one"]
        assert set(await tree_in(pm, name)) == {b""}
        assert set(await tree_in(pm, f"{name}.2")) == {b"", b"/stray"}

    run(scenario, **ALONE)


@with_operator(**ALONE)
async def test_a_full_stream_replaces_other_files_only_while_nothing_is_mounted(stage, operator):
    await stage.cluster.create_volume("far", copies=1)
    far, mount = Operator(stage.cluster, "far"), await stage.cluster.mount("far", "c")
    for number in range(4):
        await make(mount.pm, b"%d" % number, mode=FOLDER)
    before = await tree_of(mount.pm)
    await fill(stage.a)
    await operator.create("one")
    stream = await operator.send("one")
    with pytest.raises(UserError, match="far is not empty"):
        await far.receive(stream)
    with pytest.raises(UserError, match="unmount it on c first"):
        await far.receive(stream, force=True)
    await mount.unmount()
    undo = (await far.receive(stream, force=True)).undo.name
    mount = await stage.cluster.mount("far", "c")
    assert await tree_of(mount.pm) == await tree_of(stage.a)
    await mount.unmount()
    await far.restore(undo)
    assert await tree_of((await stage.cluster.mount("far", "c")).pm) == before


@with_operator(**ALONE)
async def test_a_stream_that_is_cut_or_altered_anywhere_is_refused(stage, operator):
    await make(stage.a, b"file", b"data")
    await operator.create("one")
    stream = await operator.send("one")

    async def verify(bad):
        reader = reader_of(bad)
        await reader.header()
        while await reader.changes():
            pass

    await verify(stream)
    for at in range(len(stream)):
        with pytest.raises(UserError, match=r"is empty|cut short"):
            await verify(stream[:at])
        with pytest.raises(UserError, match=r"is damaged|cut short|not a stream|has format"):
            await verify(stream[:at] + bytes([stream[at] ^ 1]) + stream[at + 1 :])
    with pytest.raises(UserError, match="more follows"):
        await verify(stream + stream)
    start = PREAMBLE.size + FRAME.size + FRAME.unpack_from(stream, PREAMBLE.size)[1]
    with pytest.raises(UserError, match="is damaged"):
        await verify(stream[:start] + stream[-FRAME.size :])


@with_operator(nodes=2, copies=1)
async def test_a_refused_stream_changes_nothing_and_leaves_nothing(stage, operator):
    far, pm = await far_volume(stage, Settings(size_limit=64 * BLOCK))
    await make(stage.a, b"file", b"data")
    await operator.create("small")
    await make(stage.a, b"large", b"x" * 64 * BLOCK)
    await operator.create("large")
    stream, before = await operator.send("small"), await tree_of(pm)
    header = await reader_of(stream).header()
    root = await stage.a.getattr(ROOT)
    senseless = [
        RemovalItem(ROOT),
        RemovalItem(1 << 62),
        InodeItem(ROOT, b"junk", True),
        InodeItem(ROOT, rows.encode(msgspec.structs.replace(root, mode=stat.S_IFREG)), True),
        RowItem(ROOT, b"t", b"", b""),
        RowItem(ROOT, b"e", rows.entry_key(ROOT, b"../x")[9:], rows.encode(rows.Entry(3))),
        BlocksItem(3, MAX_BLOCKS, 1, 0),
        BlocksItem(3, 0, 1, 10),
        RowItem(3, b"r", b"", rows.encode([(0, 9), (1, 2)])),
        RowItem(3, b"x", b"user.a", bytes(65537)),
    ]
    for field in ("parent", "uid", "gid", "rdev", "boundary", "nlink", "mtime"):
        for number in (-1 << 63, (1 << 64) - 1)[field == "mtime" :]:
            row = rows.encode(msgspec.structs.replace(root, **{field: number}))
            senseless.append(InodeItem(ROOT, row, True))
    for field in ("acl", "default_acl", "target"):
        row = rows.encode(msgspec.structs.replace(root, **{field: b"junk" * 1024}))
        senseless.append(InodeItem(ROOT, row, True))
    nested = b"\x91\x93\x02\x03" + b"\x91" * 100_000 + b"\0"
    bodies = [nested, *(rows.encode([item]) for item in senseless)]
    cases = [(await stream_of(header, (body, b"")), "no sense") for body in bodies]
    newer = msgspec.structs.replace(header, features=("time travel",))
    cases += [
        (stream[:-1], "cut short"),
        (await operator.send("large"), "far is full"),
        (await stream_of(newer), "upgrade this cluster"),
        (await stream_of(msgspec.structs.replace(header, raw_size=1 << 20)), "is a file volume"),
        (await stream_of(msgspec.structs.replace(header, name="../x")), "can be called"),
    ]
    for bad, cause in cases:
        with pytest.raises(UserError, match=cause):
            await far.receive(bad)
        assert (await pm.statfs()).free_bytes == 64 * BLOCK
    assert await tree_of(pm) == before
    assert await far.names() == []


@staged(**ALONE)
async def test_a_raw_stream_that_lacks_its_disk_does_not_stop_the_primary(stage):
    cluster = stage.cluster
    await cluster.create_volume("disk", Settings(raw_size=64 * BLOCK), copies=1)
    disk = Operator(cluster, "disk")
    await disk.create("one")
    await disk.create("two")
    header = await reader_of(await disk.send("two", "one")).header()
    await disk.delete("two")
    await disk.receive(await stream_of(header, (rows.encode([RemovalItem(rows.RAW_DISK)]), b"")))
    await trio.sleep(1)
    await cluster.stop_node("n1")
    await cluster.start_node("n1")
    await cluster.wait_healthy()
    await disk.restore("one")
    assert await disk.diff("one") == []


@staged(**ALONE)
async def test_quotas_neither_count_as_a_change_nor_travel_in_a_stream(stage):
    operator = Operator(stage.cluster)
    far, pm = await far_volume(stage)
    folder = await make(stage.a, b"team", mode=FOLDER)
    file = await make(stage.a, b"file", b"old", folder)
    await QuotaClient(stage.cluster.new_admin(), "shared").set(b"team", 9 * BLOCK, 9)
    await operator.create("one")
    await operator.create("two")
    await far.receive(await operator.send("one"))
    await stage.cluster.stop_node("n1")
    await stage.cluster.start_node("n1")
    await stage.cluster.wait_healthy()
    await pm.write(file, 0, b"new")
    events = [event.text for event in await stage.cluster.admin.events()]
    await QuotaClient(stage.cluster.new_admin(), "far").set(b"team", 9 * BLOCK, 9)
    await far.restore("one")
    await trio.sleep(1)  # for the labels
    assert (await far.diff("one"), [text for text in events if "lost" in text]) == ([], [])
    await far.receive(await operator.send("two", "one"))


def test_frames_whose_sender_has_gone_are_dropped(monkeypatch):
    monkeypatch.setattr(receiving, "ABANDONED_SECONDS", 2.0)

    async def scenario(stage, operator):
        await operator.create("one")
        header = await reader_of(await operator.send("one")).header()
        await operator.delete("one")
        await operator.client.call(BeginReceive(b"token", header, False))
        await operator.client.call(StageFrame(0, rows.encode([])))
        with pytest.raises(UserError, match="is receiving one"):
            await Operator(stage.cluster).client.call(BeginReceive(b"other", header, False))
        await trio.sleep(3)
        assert stage.plex().get(b"ur") is not None
        operator.client._connection.close("it is killed")
        await trio.sleep(3)
        assert (await settled(stage)).kept == 0

    run(scenario, **ALONE)


def test_a_send_and_a_receive_go_on_where_they_were_after_a_failover(monkeypatch):
    monkeypatch.setattr(frames, "FULL_BODY", 1)

    async def scenario(stage, operator):
        await fill(stage.a)
        await operator.create("one")
        whole, written = await operator.send("one"), []

        def crash_midway():
            written.append(1)
            if len(written) == 5:
                stage.start(stage.recover, stage.crash_primary())

        assert await operator.send("one", on_frame=crash_midway) == whole
        assert stage.cluster.service().epoch > 1
        far, pm = await far_volume(stage, copies=2)
        arrived = []

        def crash_far(frame):
            arrived.extend([frame] * (frame.kind is StageFrame))
            if len(arrived) == 9 and frame.kind is StageFrame:
                stage.cluster.nodes[stage.cluster.primary_of("far")].crash()

        stage.network.on_arrival(crash_far)
        await far.receive(whole)
        assert stage.cluster.service("far").epoch > 1
        assert await tree_of(pm) == await tree_of(stage.a)

    run(scenario)
