"""What a newer release has stored is refused with advice, whatever shape it has."""

import msgspec
import pytest

from fom.base.errors import UserError
from fom.base.identity import Identity, Role
from fom.master.record_store import MASTER_KEY, read_events
from fom.node.local_state import LocalState
from tools.lib.simulator.scenario.cluster import start_cluster
from tools.lib.simulator.world.world import simulate

NEWER = msgspec.msgpack.encode({"node": [], "cluster": "of another shape", "format": 9})
ADVICE = "has format 9, newer than this program's [12]; upgrade goldrush"


def test_newer_saved_records_are_refused_and_left_as_they_are():
    async def scenario(world):
        config = (await start_cluster(world, 1)).config
        machine = world.machine("other", Identity("n1", Role.NODE))
        path = config.data_dir("n1") / "records"
        await machine.disk.replace_file(path, NEWER)
        with pytest.raises(UserError, match=ADVICE):
            await LocalState(machine, config, "n1").load()
        assert await machine.disk.read_file(path) == NEWER

    simulate(scenario)


def test_a_newer_master_key_is_refused():
    async def scenario(world):
        cluster = await start_cluster(world, 1)
        cluster.nodes["n1"].crash()
        cluster.store.apply({}, {MASTER_KEY: NEWER})
        with pytest.raises(UserError, match=ADVICE):
            await read_events(cluster.store.client(), None, 1)

    simulate(scenario)
