"""The ticket dispenser, on real processes and in the simulator."""

import json
import re
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
import trio

from examples.tickets import DISPENSER, Take
from fom import api
from fom.base.identity import Identity, Role
from fom.client.binding import Binding
from fom.client.locator import ServiceLocator
from fom.rpc.dialer import Dialer
from goldrush.lab import create
from goldrush.lab.layout import Lab
from tests.fom.node.rig import Rig, member
from tests.lab.driver import goldrush
from tools.lib.simulator.world.world import simulate

EXAMPLE = Path(__file__).parents[2] / "examples" / "tickets.py"
NODES = ["n1", "n2", "n3"]


def test_clients_see_no_gap_or_repeat_when_the_primary_is_killed(tmp_path):
    lab = Lab.at(tmp_path)
    create.write(lab, create.plan(lab, create.Wishes()))
    config = lab.config_path
    with ExitStack() as stack:

        def start(verb, *more):
            command = [sys.executable, EXAMPLE, verb, config, *more]
            process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
            stack.callback(process.kill)
            return process

        nodes = {name: start("node", name) for name in NODES}
        goldrush("status", "--config", config, "--wait", 60)
        assert start("create").wait(60) == 0
        status = json.loads(goldrush("status", "--config", config, "--wait", 60, "--json").stdout)
        clients = [start("take", "200") for _ in range(2)]
        tickets = [[int(client.stdout.readline())] for client in clients]
        nodes[status["volumes"][0]["primary"]].kill()
        for client, own in zip(clients, tickets, strict=True):
            own += map(int, client.stdout)
            assert own == sorted(own)
        assert sorted(tickets[0] + tickets[1]) == list(range(1, 401))
        after = json.loads(goldrush("status", "--config", config, "--json").stdout)
        assert after["volumes"][0]["epoch"] > status["volumes"][0]["epoch"]


def test_the_sample_in_the_manual_is_served_called_and_stopped(tmp_path):
    page = (EXAMPLE.parents[1] / "docs/library.md").read_text()
    sample = {}
    exec(page.split("```python\n")[1].split("```")[0], sample)
    kind, add = sample["ADDER"], sample["Add"]
    lab = Lab.at(tmp_path)
    create.write(lab, create.plan(lab, create.Wishes(nodes=1)))
    config = str(lab.config_path)

    async def main():
        stop = trio.Event()
        with trio.fail_after(60):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(api.serve, config, "n1", [kind], stop)
                await trio.to_thread.run_sync(goldrush, "status", "--config", config, "--wait", 30)
                await api.create(config, "sum", kind, copies=1)
                async with api.connect(config, "sum", kind) as binding:
                    assert [await binding.call(add(amount)) for amount in (2, 3)] == [2, 5]
                with pytest.raises(api.Unavailable, match="nothing is called"):
                    async with api.connect(config, "absent", kind) as binding:
                        await binding.call(add(1))
                with pytest.raises(api.UserError):
                    await api.serve(config, "n1", [kind])
                stop.set()

    trio.run(main)


def test_the_example_imports_nothing_of_the_file_system():
    look = "import sys, runpy; runpy.run_path(sys.argv[1]); print('goldrush' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", look, EXAMPLE], capture_output=True, timeout=60)
    assert done.stdout == b"False\n"


@pytest.mark.parametrize("seed", range(4))
def test_tickets_stay_in_line_through_crashes_cuts_and_freezes(seed):
    async def scenario(world):
        rig = Rig(world, [member(name) for name in NODES])
        rig.kind = DISPENSER
        await rig.start(*NODES)
        await rig.admin.create("tickets", DISPENSER.name, b"")
        tickets, enough = [], trio.Event()

        async def take_tickets(name):
            machine = world.machine(name, Identity(name, Role.MOUNT))
            dialer = Dialer(machine, world.nursery)
            directory = ServiceLocator(machine, rig.config, dialer, "tickets")
            binding = Binding(directory, dialer, DISPENSER.endpoint, rig.config.timings)
            world.nursery.start_soon(directory.run)
            world.nursery.start_soon(binding.run)
            while not enough.is_set():
                tickets.append(await binding.call(Take(name, len(tickets))))
                await trio.sleep(world.random.choice([0, 0, 0.05]))

        async with trio.open_nursery() as nursery:
            for name in "ab":
                nursery.start_soon(take_tickets, name)
            for fault in ["crash", "cut", "freeze"] * 2:
                assert (await rig.admin.wait_until_healthy(60)).healthy
                name = world.random.choice((await rig.admin.service("tickets")).service.plexes)
                process, before = rig.processes[name], len(tickets)
                await trio.sleep(world.random.random() / 10)
                world.network.cut(name) if fault == "cut" else getattr(process, fault)()
                await trio.sleep(2.5)
                assert len(tickets) > before + 10
                world.network.heal()
                process.thaw()
                if fault == "crash":
                    await rig.start(name)
            enough.set()
        assert sorted(tickets) == list(range(1, len(tickets) + 1))

    simulate(scenario, seed)


def test_the_example_uses_only_the_public_module():
    assert set(re.findall(r"(?:from|import) ((?:fom|goldrush)[\w.]*)", EXAMPLE.read_text())) == {
        "fom.api"
    }
