"""The faults that kill a mount's serving process, and leave its programs waiting for the next."""

from tools.lib.simulator.scenario.injection import faults
from tools.lib.simulator.scenario.injection.faults import Fault, FaultContext, FaultSteps, Target


def kill_server(context: FaultContext, target: Target) -> FaultSteps:
    """The second kill, if there is one, meets the requests that are being handled again."""
    random, mounts = context.random, context.workload.mounts
    aimed = [mount for mount in mounts if mount.host in (target.host, target.other)] or mounts
    if not aimed:
        return
    mount = random.choice(aimed)
    for _ in range(random.choice((1, 1, 2, 3))):
        pause = random.choice((0.001, 0.05, 0.3, 1.0))
        context.exemptions.out_of_touch([mount.host], pause, from_all=False)
        mount.server.kill(mount.process, pause)
        context.workload.burst(random.randint(5, 20))
        yield pause + random.choice((0.002, 0.01, 0.3)) * random.random()


def kill_server_and_primary(context: FaultContext, target: Target) -> FaultSteps:
    killing = kill_server(context, target)
    next(killing, None)
    primary = context.cluster.primary_of()
    yield from faults.crash(context, Target(primary, primary, target.seconds))
    yield from killing


RESTART_FAULTS: list[Fault] = [*[kill_server] * 5, *[kill_server_and_primary] * 2]
