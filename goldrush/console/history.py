"""The last minutes of each volume's and each node's load, for the graphs."""

from collections import defaultdict, deque
from contextlib import suppress
from typing import NamedTuple, NoReturn

import msgspec
import trio

from fom.base.errors import UserError
from fom.client.admin import Admin
from fom.model.status import Status
from fom.model.traffic import CallTally, quantile

PERIOD_SECONDS = 2.0
VOLUMES_A_SECOND = 100  # A larger cluster's status costs more, so it is asked less often.
KEPT_SECONDS = 600.0

Subject = tuple[str, str]  # "volume" or "node", and its name


class Point(msgspec.Struct, frozen=True, gc=False):
    """The rates a second since the sample before, and the latencies in seconds."""

    calls: float = 0.0
    read_bytes: float = 0.0
    written_bytes: float = 0.0
    median: float | None = None
    p99: float | None = None


_IDLE = Point()


class _Sample(NamedTuple):
    at: float
    points: dict[Subject, Point]  # A subject that could not be measured is left out.


class LoadHistory:
    """A node's load is that of the volumes that it leads."""

    def __init__(self) -> None:
        self._samples: deque[_Sample] = deque()
        self._totals: dict[tuple[str, str], CallTally] = {}  # by service id and primary

    async def follow(self, admin: Admin) -> NoReturn:
        while True:
            status = None
            with suppress(UserError):
                status = await admin.status()
            self.add(status, trio.current_time())
            volumes = len(status.services) if status else 0
            await trio.sleep(max(PERIOD_SECONDS, volumes / VOLUMES_A_SECOND))

    def add(self, status: Status | None, now: float) -> None:
        before, self._totals = self._totals, {}
        gains: defaultdict[Subject, CallTally] = defaultdict(CallTally)
        for node in status.nodes if status and self._samples else ():
            if node.up:
                gains["node", node.member.name] = CallTally()
        for each in status.services if status else ():
            if (total := each.traffic) is None:
                continue
            key = each.service.id, each.service.primary
            self._totals[key] = total
            # A new primary's counts may be from long ago, and a restarted one's begin again at 0.
            if key in before and min((gain := total.plus(before[key], -1)).buckets) >= 0:
                for subject in ("volume", each.service.name), ("node", each.service.primary):
                    gains[subject] = gains[subject].plus(gain)
        seconds = now - self._samples[-1].at if self._samples else 0.0
        points = {subject: _point(gain, seconds) for subject, gain in gains.items()}
        self._samples.append(_Sample(now, points))
        while self._samples[0].at < now - KEPT_SECONDS:
            self._samples.popleft()

    def of(self, subject: Subject, now: float) -> list[tuple[float, Point | None]]:
        """Each sample's age in seconds, oldest first, with None where nothing is known."""
        return [(round(now - each.at, 1), each.points.get(subject)) for each in self._samples]


def _point(gain: CallTally, seconds: float) -> Point:
    if not gain.calls:
        return _IDLE
    return Point(
        round(gain.calls / seconds, 1),
        round(gain.read_bytes / seconds),
        round(gain.written_bytes / seconds),
        quantile(gain.buckets, 0.5),
        quantile(gain.buckets, 0.99),
    )
