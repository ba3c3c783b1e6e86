import os
import subprocess
from pathlib import Path

import pytest
from click.testing import CliRunner

from tools.lib.simulator.__main__ import simulate
from tools.lib.simulator.checker import ops
from tools.lib.simulator.scenario.bugs.plants import PLANTS
from tools.lib.simulator.scenario.mounts import RecordedMount
from tools.lib.simulator.scenario.report import explain_failure, headline
from tools.lib.simulator.scenario.run import TENANT_SEEDS, _Run, run_seed

TOOL = Path(__file__).parents[3] / "tools/simulate"


@pytest.mark.parametrize("seed", range(30))
def test_a_seed_keeps_every_promise(seed):
    outcome = run_seed(seed)
    assert not outcome.violations, f"{explain_failure(outcome)}\n{headline(outcome.violations[0])}"
    is_about_quotas = seed % TENANT_SEEDS == TENANT_SEEDS - 1  # and then keeps no history
    assert is_about_quotas or any(call.succeeded for call in outcome.history.calls)


def test_a_dead_mount_makes_no_call_when_the_world_ends(monkeypatch):
    async def die_with_a_call_due(run, cluster, mounts):
        mount = RecordedMount(cluster, run.history, "late", "late")
        await mount.start()
        mount.process.start_soon(mount.call, ops.Stat(ops.ROOT))
        mount.process.crash()

    monkeypatch.setattr(_Run, "_check_copies", die_with_a_call_due)
    outcome = run_seed(0)
    assert not outcome.violations
    assert "late" not in {call.mount for call in outcome.history.calls}


def test_a_seed_replays_exactly_whatever_the_order_of_sets():
    first, second = (
        subprocess.check_output(
            [TOOL, "--seed", "3", "--frames"], env=os.environ | {"PYTHONHASHSEED": order}, text=True
        )
        for order in "12"
    )
    assert first == second
    assert "Attach reply" in first
    assert "the faults are over" in first


@pytest.mark.parametrize("name", PLANTS)
def test_a_plant_replaces_something_that_the_product_has_and_puts_it_back(name):
    plant = PLANTS[name]
    original = getattr(plant.owner, plant.name)
    with plant.planted():
        assert getattr(plant.owner, plant.name) is not original
    assert getattr(plant.owner, plant.name) is original


@pytest.mark.parametrize("name", ["orphan-freed-early", "no-recall", "intent-no-voids"])
def test_a_planted_bug_is_found(name):
    done = CliRunner().invoke(simulate, ["--plant", name, "--seeds", "100"])
    assert done.exit_code == 0, done.output
    assert "no crash" not in done.output


def test_a_failure_tells_its_story_up_to_the_call_that_broke_the_promise():
    with PLANTS["no-recall"].planted():
        outcome = next(each for each in map(run_seed, range(100)) if each.violations)
    lines = explain_failure(outcome).splitlines()
    number = outcome.violations[0].text.split()[4]
    assert any(f"-> call {number} on" in line for line in lines)
    assert any(f"<- call {number}:" in line for line in lines[-10:])
