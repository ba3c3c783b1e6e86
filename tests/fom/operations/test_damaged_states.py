"""Every operator's command, against every damaged state of three nodes.

The operator declines every question. Then no command may cost the best surviving copy, or let a
revoked credential read, even once the nodes that were down are back.
"""

import itertools
from contextlib import suppress
from functools import partial

import pytest
import trio

from fom.base.errors import UserError
from fom.base.identity import Identity, Role
from fom.model import orders
from fom.operations import choice, disks, questions, rebuild, recover
from tests.fom.operations.rig import Declined, decline, member, started
from tools.lib.simulator.world.disk import SimDisk
from tools.lib.simulator.world.world import simulate

NODES = PRIMARY, MIRROR, THIRD = "n1", "n2", "n3"
# Up; up without its etcd data; up with a wiped disk; down.
STATES = ["".join(each) for each in itertools.product("UEWD", repeat=3)]
# With the copies on second disks, F is up with that disk failed, and W wipes only the first disk.
DISK_STATES = [a + b + "U" for a, b in itertools.product("UFWD", repeat=2) if {a, b} & {"F", "W"}]
SECOND = "/second"
THIEF = Identity("thief", Role.MOUNT, serial=7)


async def remove(cluster, admin, node, replacing=False):
    await questions.remove(admin, decline, node, replacing=replacing)
    cluster.wipe(node)  # as the command then advises
    for disk in cluster.world.host(node).more_disks.values():
        disk.files = {}
    if replacing:
        await admin.add_node(member(node))
        await cluster.start(node)


async def planned_work(cluster, admin):
    """The orders that never ask. They share a run, in which each meets what the last has left."""
    for command in (
        *(orders.Move("payroll", node) for node in reversed(NODES)),
        *(orders.Drain(node, draining) for node in NODES for draining in (True, False)),
        orders.Configure("payroll", copies=1),
        orders.CreateService("f" * 16, "other", "total", b"", 1, False),
        orders.AddNode(member("n4", voter=False)),
        orders.Undelete("e" * 16, "payroll"),
    ):
        with suppress(UserError):
            await admin.execute(command)
            await trio.sleep(0.1)


async def disk_work(cluster, admin):
    """The orders about disks that never ask."""
    for node in (PRIMARY, MIRROR):
        with suppress(UserError):
            await disks.add_disk(admin, node, "/third")
            await disks.set_draining(admin, node, SECOND, draining=True)
    await trio.sleep(2)


async def remove_disk(cluster, admin, node, new_path=None):
    if new_path is None:
        await disks.remove_disk(admin, decline, node, SECOND)
    else:
        await disks.replace_disk(admin, decline, node, SECOND, new_path)
    cluster.world.host(node).more_disks[SECOND].files = {}  # It is thrown away.


def procedure(function, *arguments, **options):
    return lambda cluster, admin: function(admin, decline, *arguments, **options)


COMMANDS = {
    "rebuild": procedure(rebuild.rebuild, revoked=[THIEF.serial]),
    "rebuild --force": procedure(rebuild.rebuild, revoked=[THIEF.serial], without_absent=True),
    "rebuild --force on a node": procedure(rebuild.rebuild, revoked=None, without_absent=True),
    "recover": procedure(recover.recover, revoked=None, node_serials={}),
    "delete": procedure(questions.delete, "payroll", now=False),
    "delete --now": procedure(questions.delete, "payroll", now=True),
    "planned work": planned_work,
}
for node in NODES:
    COMMANDS |= {
        f"remove {node}": partial(remove, node=node),
        f"replace {node}": partial(remove, node=node, replacing=True),
        f"promote {node}": procedure(questions.promote, "payroll", node),
    }


DISK_COMMANDS = {"disk work": disk_work}
for node in (PRIMARY, MIRROR):
    DISK_COMMANDS |= {
        f"disk remove {node}": partial(remove_disk, node=node),
        f"disk replace {node}": partial(remove_disk, node=node, new_path="/third"),
    }
WITH_DISKS = [*DISK_COMMANDS, "rebuild --force", "recover"]


async def damaged(world, state, stale, on_second_disk=False):
    """With `stale`, the mirror has missed both the last write and the revocation."""
    for node in (PRIMARY, MIRROR) if on_second_disk else ():
        world.host(node).more_disks[SECOND] = SimDisk(world.fork_random(), 1 << 40)
    cluster = await started(world)
    for node in (PRIMARY, MIRROR) if on_second_disk else ():
        await disks.add_disk(cluster.admin, node, SECOND)
    await cluster.admin.create("payroll", "total", b"")
    await cluster.wait_healthy()
    service = await cluster.record("payroll")
    assert service.plexes == (PRIMARY, MIRROR)
    assert await cluster.add("payroll", 1) == 1
    if stale:
        cluster.kill(MIRROR)
    await cluster.admin.execute(orders.Revoke((THIEF.serial,), "thief"))
    assert await cluster.add("payroll", 1) == 2
    await trio.sleep(0.1)
    cluster.kill(*NODES)
    for node, fate in zip(NODES, state, strict=True):
        if fate == "W":
            cluster.wipe(node)
        elif fate == "E":
            del cluster.data[node]
        elif fate == "F":
            world.host(node).more_disks[SECOND].failing = True
    await cluster.start(*(node for node, fate in zip(NODES, state, strict=True) if fate != "D"))
    await trio.sleep(2.5)
    return cluster, service


async def run_until_one_acts(world, state, stale, names, on_second_disk):
    """A command that is refused leaves the state for the next one. Returns the names not run."""
    cluster, service = await damaged(world, state, stale, on_second_disk)
    best = max([await cluster.total_on_disk(node, service) for node in NODES])
    acted = None
    with trio.move_on_after(2) as no_master:
        await cluster.new_admin().has_store() or await trio.sleep_forever()

    async def attempt(name):
        nonlocal acted
        try:
            with trio.move_on_after(12):
                result = await (COMMANDS | DISK_COMMANDS)[name](cluster, cluster.new_admin())
                if result != {"payroll": "the store has its record"}:
                    acted = name
        except Declined as question:
            assert any(word in str(question) for word in ("payroll", "every volume", "revoked"))
        except UserError:
            pass

    names = list(names)
    async with trio.open_nursery() as nursery:
        while names and not acted:
            if no_master.cancelled_caught:  # then they all wait for one, so let them wait together
                nursery.start_soon(attempt, names.pop(0))
            else:
                await attempt(names.pop(0))
    await trio.sleep(1)
    blame = f"after {acted}, in {state}"
    assert not await cluster.add("payroll", 0, THIEF, 0.4), f"a thief reads {blame}"
    for disk in (disk for node in NODES for disk in world.host(node).disks):
        disk.failing = False
    if (down := [node for node in NODES if not cluster.nodes[node].alive]) or "F" in state:
        await cluster.start(*down)
        await trio.sleep(2)
    left = max([await cluster.total_on_disk(node, service) for node in NODES])
    assert left == best, f"the best copy is gone {blame}"
    return names


def check(state, stale, names=COMMANDS, on_second_disk=False):
    run = partial(run_until_one_acts, state=state, stale=stale, on_second_disk=on_second_disk)
    while names:
        names = simulate(partial(run, names=names), 0)


@pytest.mark.parametrize(
    ("state", "stale"),
    [(state, False) for state in STATES] + [(state, True) for state in STATES if state[1] != "W"],
)
def test_no_command_loses_the_best_copy_or_readmits_a_thief_unasked(state, stale):
    check(state, stale)


@pytest.mark.parametrize("state", DISK_STATES)
def test_no_command_loses_the_best_copy_on_a_second_disk_unasked(state):
    check(state, state[1] != "U", WITH_DISKS, on_second_disk=True)


def test_a_disk_that_is_removed_with_no_question_is_found(monkeypatch):
    monkeypatch.setattr(disks, "removal_warnings", lambda *_: [])
    with pytest.raises(AssertionError, match="the best copy is gone"):
        check("FDU", True, ["disk remove n1"], on_second_disk=True)


async def nothing(*arguments, **options):
    pass


@pytest.mark.parametrize(
    ("state", "command", "plant", "found"),
    [
        ("WEW", "remove n2", (questions, "check_removal", nothing), "the best copy is gone"),
        ("EEW", "rebuild", (choice, "ranked", lambda *_: [MIRROR]), "the best copy is gone"),
        (
            "WEW",
            "rebuild --force on a node",
            (rebuild, "_has_forgetful_nodes", lambda *_: False),
            "a thief reads",
        ),
    ],
)
def test_a_planted_bug_is_found(monkeypatch, state, command, plant, found):
    monkeypatch.setattr(*plant)
    with pytest.raises(AssertionError, match=found):
        check(state, True, [command])
