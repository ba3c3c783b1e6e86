from random import Random

import pytest

from fom.machine.linux.disk import RealDisk
from tests.volume.rig import PATH
from tools.lib.simulator.world.disk import SimDisk


@pytest.fixture
def disk():
    return SimDisk(Random(1))


@pytest.fixture(params=["simulated", "real"])
def place(request, tmp_path):
    """A disk of either kind, and a folder on it."""
    if request.param == "real":
        return RealDisk(), tmp_path / "plex"
    simulated = SimDisk(Random(1))
    simulated.latency = 0
    return simulated, PATH
