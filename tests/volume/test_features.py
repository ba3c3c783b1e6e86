"""A copy that has a volume feature is refused by every release that lacks it."""

from random import Random

import pytest

from fom.base.errors import UserError
from goldrush.protocol import features
from goldrush.protocol.features import FEATURES, features_of
from goldrush.protocol.records import Position, Record
from goldrush.protocol.rows import encode
from goldrush.volume.ondisk import envelope
from goldrush.volume.ondisk.layout import CONTROL, DATABASE
from tests.volume.rig import PATH, killed, opened
from tools.lib.simulator.world.disk import SimDisk

ALL = tuple(sorted(features.KNOWN))


async def turn_on(plex):
    await plex.format()
    record = Record({FEATURES: encode(ALL)})
    plex.append(Position(1, 1), record, encode(record))


async def assert_refused(disk, why):
    disk.on_step = lambda: pytest.fail("it wrote")
    with pytest.raises(UserError, match=f"{why}.*upgrade Goldrush"):
        async with opened(disk):
            pass


async def test_a_copy_with_no_feature_keeps_the_first_format(autojump_clock, disk, monkeypatch):
    async with opened(disk) as plex:
        await plex.format()
    monkeypatch.setattr(envelope, "VERSION", 1)
    async with opened(disk) as plex:
        assert plex.features == () and not plex.damage


@pytest.mark.parametrize("seed", range(5))
async def test_the_format_is_raised_before_the_record_can_reach_the_disk(
    autojump_clock, monkeypatch, seed
):
    disk = SimDisk(Random(seed))
    async with killed(opened(disk)) as plex:
        await turn_on(plex)
    disk.power_cut()
    monkeypatch.setattr(envelope, "VERSION", 1)
    await assert_refused(disk, "has format 2")


async def test_an_unknown_feature_is_refused_by_name(autojump_clock, disk, monkeypatch):
    async with opened(disk) as plex:
        await turn_on(plex)
    monkeypatch.delitem(features.KNOWN, ALL[0])
    await assert_refused(disk, f"has the feature {ALL[0]}")


@pytest.mark.parametrize("lost", [DATABASE, CONTROL])
async def test_a_metadata_rebuild_keeps_the_features(autojump_clock, disk, lost):
    async with opened(disk) as plex:
        await turn_on(plex)
        plex.allow_checkpoint(1)
    del disk.files[f"{PATH}/{lost}"]
    async with opened(disk) as plex:
        await plex.rebuild()
        assert features_of(plex) == plex.features == ALL
        await plex._file.change(damage="x" * 500)  # The control file still fits its sector.
