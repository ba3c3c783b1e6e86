import pytest
import trio
from msgspec.structs import replace

from fom.base.errors import UserError
from fom.base.identity import Identity, Role
from fom.rpc.dialer import Dialer
from goldrush.om.scrub.client import scrub_volume
from goldrush.protocol import rows
from goldrush.protocol.records import Record
from goldrush.protocol.scrub import DEFAULT_RATE, MIN_RATE, Finding
from goldrush.protocol.settings import Settings
from goldrush.volume.ondisk.layout import DATABASE, JOURNAL
from tests.om.mirroring.rig import DATA, NAME, key, run


async def scrub(rig, name=NAME, rate=DEFAULT_RATE, show=lambda report: None):
    machine = rig.world.machine("admin", Identity("admin", Role.ADMIN))
    dialer = Dialer(machine, rig.world.nursery)
    return await scrub_volume(rig.cluster.admin, dialer, name, rate, show)


@pytest.mark.parametrize("role", ["primary", "mirror"])
@pytest.mark.parametrize("part", ["block", "page", JOURNAL, DATABASE])
def test_after_a_scrub_a_flipped_byte_is_gone_and_the_copies_are_identical(role, part):
    async def scenario(rig):
        ino, node = await rig.make_tree(), getattr(rig, role)
        if part in (JOURNAL, DATABASE):
            rig.disk(node).files[f"{rig.folder(node)}/{part}"].flip(300)
        else:
            rig.spoil(node, ino, 1 if part == "block" else -1)
        report = await scrub(rig)
        assert report.is_clean and sorted(report.checked) == sorted(rig.service.plexes)
        assert report.repaired_blocks == (part == "block")
        assert report.repaired_other == (part in ("page", JOURNAL))
        assert report.recopied == ([node] if part == DATABASE else [])
        assert report.restarts == (part == DATABASE and role == "primary")
        await rig.assert_alike()
        assert await rig.read(ino, 0, 3) == DATA
        again = await scrub(rig)
        assert not (again.repaired_blocks or again.repaired_other or again.recopied)

    run(scenario)


def test_a_block_with_no_good_copy_remains_and_is_named():
    async def scenario(rig):
        ino = await rig.make_tree()
        for node in rig.service.plexes:
            rig.spoil(node, ino, 2)
        report = await scrub(rig)
        assert not report.is_clean and report.damage_count == 1
        assert report.damage[0].path == "/folder/file" and "byte 8192" in report.damage[0].what

    run(scenario)


def test_a_mirror_that_differs_is_copied_afresh():
    async def scenario(rig):
        await rig.make_tree()
        plex = rig.plexes[rig.mirror]
        append = plex.append
        plex.append = lambda position, _, body, data: append(position, Record({}), body, data)
        await rig.put(1)
        plex.append = append
        report = await scrub(rig)
        assert report.is_clean and report.recopied == [rig.mirror]
        assert plex.get(key(1)) == b"value"

    run(scenario)


def test_a_wrong_link_count_that_is_not_repaired_is_reported():
    async def scenario(rig):
        inode_key = rows.key_of(rows.INODES, await rig.make_tree())
        inode = rows.decode_inode((await rig.log()).view.get(inode_key))
        await rig.write(Record({inode_key: rows.encode(replace(inode, nlink=2))}))
        report = await scrub(rig)
        assert report.damage == [Finding("/folder/file", "it has 1 names, and 2 links")]

    run(scenario)


def test_a_copy_that_is_away_is_not_called_clean():
    async def scenario(rig):
        await rig.cluster.stop_node(rig.mirror)
        report = await scrub(rig)
        assert not report.is_clean and list(report.unchecked) == [rig.mirror]

    run(scenario)


def test_a_scrub_keeps_to_its_rate_and_finds_nothing_under_live_writes():
    async def scenario(rig):
        async def write():
            for number in range(1000):
                await rig.put(number)
                await trio.sleep(0.3)

        await rig.make_tree(DATA * 20)
        seen, began = [], trio.current_time()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(write)
            report = await scrub(rig, rate=MIN_RATE, show=seen.append)
            nursery.cancel_scope.cancel()
        assert report.is_clean and not report.recopied
        assert trio.current_time() - began > 20 * len(DATA) / MIN_RATE
        assert {"reading", "comparing"} <= {each.stage for each in seen}

    run(scenario)


def test_a_volume_is_scrubbed_on_its_schedule_until_that_is_turned_off():
    async def scenario(rig):
        async def scrubs():
            return sum("scrubbed" in text for text in await rig.events())

        ino = await rig.make_tree()
        rig.spoil(rig.mirror, ino, 0)
        assert await scrubs() == 0
        await trio.sleep(4)
        assert await scrubs() == 1
        await rig.assert_alike()
        await rig.configure(scrub_every=None)
        await trio.sleep(5)
        assert await scrubs() == 1

    run(scenario, settings=Settings(scrub_every=3.0))


def test_an_unknown_volume_is_refused():
    async def scenario(rig):
        with pytest.raises(UserError, match="nothing is called 'other'"):
            await scrub(rig, "other")

    run(scenario)
