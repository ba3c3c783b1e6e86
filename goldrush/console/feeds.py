"""The JSON that the page polls. The cluster is asked on demand, and once for all viewers."""

import math
from collections import deque
from collections.abc import Awaitable, Callable

import msgspec
import trio

from fom.base.errors import UserError
from fom.client.admin import Admin
from fom.model.events import Event
from goldrush.reports.cluster import ClusterReport, cluster_report
from goldrush.reports.ledger import LedgerReport, ledger_report
from goldrush.web import WebPage

EVENTS_SHOWN = 100
OUTAGES_SHOWN = 300
REUSE_SECONDS = 0.2  # seconds for which an answer is used again
# A large answer costs the nodes more, so it is used for longer.
BYTES_A_SECOND = 200_000
STALE_AFTER_TIMEOUTS = 7  # failure timeouts


class Feed:
    def __init__(self, fetch: Callable[[], Awaitable[object]], failure_timeout: float) -> None:
        self._fetch = fetch
        self._stale_after = STALE_AFTER_TIMEOUTS * failure_timeout
        self._page = WebPage(b"")
        self._stale_at = -math.inf
        self._fetching: trio.Event | None = None

    async def get(self, nursery: trio.Nursery) -> WebPage:
        """A slow fetch goes on in `nursery`, while the page is told that it is out of date."""
        if trio.current_time() >= self._stale_at:
            if self._fetching is None:
                self._fetching = trio.Event()
                nursery.start_soon(self._refresh, self._fetching)
            with trio.move_on_after(self._stale_after) as wait:
                await self._fetching.wait()
            if wait.cancelled_caught:
                return WebPage(b"the cluster does not answer", status=503)
        return self._page

    async def _refresh(self, done: trio.Event) -> None:
        try:
            self._page = WebPage(msgspec.json.encode(await self._fetch()), "application/json")
        except UserError as error:
            self._page = WebPage(str(error).encode(), status=503)
        self._stale_at = trio.current_time() + max(
            REUSE_SECONDS, len(self._page.body) / BYTES_A_SECOND
        )
        self._fetching = None
        done.set()


class NamedReport(ClusterReport, frozen=True, kw_only=True):
    cluster: str


async def status(admin: Admin, cluster_id: str) -> NamedReport:
    report = cluster_report(await admin.status())
    return NamedReport(**msgspec.structs.asdict(report), cluster=cluster_id)


async def events(admin: Admin, known: deque[Event]) -> list[Event]:
    """`known` holds what earlier calls found, so that an idle cluster is asked for one event."""
    newest = await admin.events(limit=1)
    last = known[-1].number if known else 0
    if newest and known and newest[-1].number <= last and newest[-1] != known[-1]:
        known.clear()  # the store has been rebuilt
        last = 0
    if newest and newest[-1].number > last:
        known += await admin.events(after=max(last, newest[-1].number - EVENTS_SHOWN))
    while len(known) > EVENTS_SHOWN:
        known.popleft()
    return list(known)


async def availability(admin: Admin) -> LedgerReport:
    return ledger_report(await admin.ledger(limit=OUTAGES_SHOWN))
