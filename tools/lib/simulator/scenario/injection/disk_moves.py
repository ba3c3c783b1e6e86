"""An operator drains a disk under running calls. A node's disks all share its host's faults."""

from contextlib import suppress
from pathlib import Path

from fom.base.errors import UserError
from fom.operations import disks
from tools.lib.simulator.scenario.cluster import SimCluster
from tools.lib.simulator.scenario.injection.faults import Fault, FaultContext, FaultSteps, Target

SECOND_DISK = Path("/second")


def drain_a_disk(context: FaultContext, target: Target) -> FaultSteps:
    cluster = context.cluster
    holders = cluster.service().plexes
    node = target.host if target.host in holders else context.random.choice(holders)
    cluster.world.trace.note(f"an operator moves the copy on {node} to its other disk")
    cluster.world.nursery.start_soon(_move_to_other_disk, cluster, node)
    for _ in range(8):
        context.workload.burst(6)
        yield 0.15


async def _move_to_other_disk(cluster: SimCluster, node: str) -> None:
    admin, key = cluster.new_admin(), cluster.service().id
    with suppress(UserError):  # It is refused if the node has a second disk already.
        await disks.add_disk(admin, node, str(SECOND_DISK))
    with suppress(UserError):
        found = next(each for each in (await admin.status()).nodes if each.member.name == node)
        for disk in sorted(found.disks, key=lambda each: key in each.plexes):
            await disks.set_draining(admin, node, disk.path, draining=key in disk.plexes)


DISK_MOVE_FAULTS: list[Fault] = [drain_a_disk] * 2
