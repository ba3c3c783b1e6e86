"""The faults that meet a mount while it has changes queued, in seeds with `-o writeback`."""

from collections.abc import Generator

from tools.lib.simulator.scenario.injection import faults, restarts
from tools.lib.simulator.scenario.injection.faults import Fault, FaultContext, FaultSteps, Target
from tools.lib.simulator.scenario.mounts import RecordedMount

MAX_BURSTS = 6


def _writing_behind(context: FaultContext) -> Generator[float, None, RecordedMount | None]:
    """Let one mount work alone until it has a queue, and return it at that moment."""
    workload = context.workload
    able = [m for m in workload.mounts if m.writeback and m.host not in context.cluster.nodes]
    if not able:
        return None
    mount = context.random.choice(able)
    for _ in range(MAX_BURSTS):
        workload.leave_alone(mount, 1.0)
        workload.burst(10)
        for _ in range(16):
            yield 0.002
            if mount.server.queue.length and mount in workload.mounts:
                workload.leave_alone(mount, context.random.choice((0.0, 0.05)))
                return mount
        yield 0.15  # Inodes that other mounts have just used are not granted.
    return None


def strand_queue(context: FaultContext, target: Target) -> FaultSteps:
    """The mount is cut off, and goes on answering from memory. Then it dies, expires or returns."""
    if (mount := (yield from _writing_behind(context))) is None:
        return
    random, session = context.random, context.cluster.config.timings.session
    aim = Target(mount.host, target.other, random.choice((target.seconds, 1.4 * session)))
    cut = faults.cut(context, aim)
    left = next(cut)
    context.workload.burst(random.randint(3, 15))
    yield min(left, 0.05)
    if random.random() < 0.3:
        yield from faults.crash(context, aim._replace(seconds=0.03))
    else:
        yield left - min(left, 0.05)
    yield from cut


def fail_over_under_queue(context: FaultContext, target: Target) -> FaultSteps:
    """The other mounts reach the next primary first."""
    if (mount := (yield from _writing_behind(context))) is not None:
        fault = context.random.choice((faults.failovers_while_away, faults.crash_ahead_of_mirrors))
        yield from fault(context, Target(mount.host, mount.host, target.seconds))


def restart_under_queue(context: FaultContext, target: Target) -> FaultSteps:
    if (mount := (yield from _writing_behind(context))) is not None:
        yield from restarts.kill_server(context, Target(mount.host, mount.host, target.seconds))


QUEUE_FAULTS: list[Fault] = [strand_queue, strand_queue, fail_over_under_queue, restart_under_queue]
