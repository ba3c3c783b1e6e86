"""One node of many is lost. For a larger cluster: python -m tests.fom.node.test_scale 64"""

import math
import sys
from collections import Counter

import trio

from fom.protocol.health import PROBES
from tests.fom.node.rig import run

SERVICES_PER_NODE = 10


async def count_idle_frames(rig):
    await trio.sleep(0.3)
    frames = []
    remove = rig.network.on_send(frames.append)
    await trio.sleep(0.5)
    remove()
    # Probes come in rounds of their own, and say nothing of services either.
    return sum(frame.endpoint != PROBES.name for frame in frames)


async def lose_the_master(rig):
    nodes = len(rig.processes)
    rig.kind.every = math.inf
    idle = await count_idle_frames(rig)
    async with trio.open_nursery() as nursery:
        for n in range(nodes * SERVICES_PER_NODE):
            nursery.start_soon(rig.admin.create, f"v{n}", "counter", b"")
    status = await rig.healthy()
    assert await count_idle_frames(rig) == idle
    lost = [each.service.name for each in status.services if each.service.primary == status.master]
    assert len(lost) == SERVICES_PER_NODE
    began = trio.current_time()
    rig.network.cut(status.master)
    await trio.sleep(1)
    heirs = [
        next(ack for ack in rig.kind.acks[name] if ack.time > began and ack.node != status.master)
        for name in lost
    ]
    most = max(Counter(ack.node for ack in heirs).values())
    assert most == math.ceil(len(lost) / (nodes - 1))
    return max(ack.time for ack in heirs) - began, most


def test_sixteen_nodes_share_a_lost_nodes_services_evenly_and_idle_as_if_empty():
    seconds, _ = run(lose_the_master, nodes=16)
    assert seconds < 0.8


if __name__ == "__main__":
    seconds, most = run(lose_the_master, nodes=int(sys.argv[1]))
    print(f"all back after {seconds:.2f} simulated seconds; a survivor took at most {most}")
