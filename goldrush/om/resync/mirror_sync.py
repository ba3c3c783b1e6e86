"""Keeps one mirror in sync for the primary: connects, resyncs, admits and drops it."""

from dataclasses import dataclass, field

import trio

from fom.base.backoff import Backoff
from fom.base.errors import first_error
from fom.base.wakeup import Wakeup
from fom.model.host import Host
from fom.model.service import AdmitPlex, Ask, DropPlex, Service
from fom.rpc.message import ConnectionLost, Refused
from goldrush.om.mirroring import rules
from goldrush.om.mirroring.history import last_shared
from goldrush.om.mirroring.link import SILENT_TIMEOUTS, MirrorLink, Silent
from goldrush.om.mirroring.log import MirroredLog
from goldrush.om.mirroring.status import LocalStatus
from goldrush.om.resync.full_resync import FullResync
from goldrush.om.resync.journal_resync import replay
from goldrush.protocol.mirroring import MIRRORING, MirrorHello, MirrorReport, Trust
from goldrush.volume.plex import Plex

FIRST_RETRY_SECONDS = 0.02
LONGEST_RETRY_SECONDS = 4.0
GONE = "its node is down"


@dataclass
class EpochContext:
    """What the tasks of one epoch's primary share."""

    host: Host
    plex: Plex
    status: LocalStatus
    log: MirroredLog
    service: Service  # the newest service record of this epoch, and never that of a later one
    may_drop: bool = False  # This plex is known to be no worse than any mirror that it drops.
    begun: bool = False  # the epoch's first record is in its journal
    changed: Wakeup = field(default_factory=Wakeup)

    def refresh(self) -> None:
        if self.host.service.epoch == self.service.epoch:
            self.service = self.host.service
            self.log.reconsider()
            self.changed.notify()

    async def ask(self, change: Ask) -> None:
        """Ask the master once. The service record then shows whether it agreed."""
        try:
            await self.host.ask(change)
        except Refused:
            await trio.sleep(self.host.timings.heartbeat)
        self.refresh()


class MirrorSync:
    """Two tasks run side by side. One keeps a link to the mirror, and resyncs it on each new link.
    The other asks the master to admit the mirror once it has caught up, and to drop it in trouble.

    Invariant: the mirror is in the ack set from before it is proposed until after it is dropped.
    """

    def __init__(self, context: EpochContext, node: str) -> None:
        self.mirror = rules.MirrorProgress(node)
        self.report: MirrorReport | None = None  # from its last handshake
        # Its link, while it is sent every new record and has been sent all earlier ones.
        self.caught_up: MirrorLink | None = None
        self.full_resyncs = 0  # in this epoch
        self._context = context
        self._node = node
        self._proposed_at = 0  # the record's version that we last asked to admit it in
        self._full_resync_reason = ""
        self._waited = 0.0  # how long calls waited for it before its trouble was noticed
        self.trouble = "it failed as the primary" if node == context.service.deposed else ""
        if node in context.service.in_sync:
            context.log.mirrors.require(self.mirror, confirmed_in_sync=True)

    @property
    def in_ack_set(self) -> bool:
        return self.mirror in self._context.log.mirrors.ack_set

    def distrust(self, reason: str) -> None:
        """Give the mirror a full resync, whatever it says of itself."""
        self._full_resync_reason = reason
        if self.caught_up is not None:
            self.caught_up.connection.close(reason)

    async def run(self) -> None:
        """Returns once the mirror is neither wanted nor in sync."""
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._stay_connected)
            try:
                await self._keep_record()
            finally:
                self._context.status.show_drop(self._node, "")
            nursery.cancel_scope.cancel()

    async def _keep_record(self) -> None:
        context, node = self._context, self._node
        while self.in_ack_set or node in context.service.plexes:
            if not self.in_ack_set:
                link = None if self.trouble else self.caught_up
                await (self._admit(link) if link else context.changed.wait())
            elif not rules.must_count(context.service, node, self._proposed_at):
                self._leave()
            elif context.may_drop and (reason := self._reason_to_drop()):
                await self._drop(reason)
            else:
                await context.changed.wait()

    def _reason_to_drop(self) -> str:
        if self._node not in self._context.service.plexes:
            return "its copy is no longer wanted"
        if self._node not in self._context.service.in_sync:
            return "its admission was refused"
        return self.trouble

    async def _admit(self, link: MirrorLink) -> None:
        """Commits wait for the mirror before it is proposed, and it syncs all earlier records."""
        context = self._context
        context.log.mirrors.require(self.mirror, confirmed_in_sync=False)
        try:
            await link.renew_now()  # outlasts each cache lease that was granted without it
            await link.call(Trust())
        except (ConnectionLost, Refused):
            self._leave()
            await context.changed.until(lambda: self.caught_up is not link)
            return
        self._proposed_at = context.service.version
        await context.ask(AdmitPlex(context.log.epoch, self._node, self._proposed_at))
        if admitted := self._node in context.service.in_sync:
            context.status.show_drop(self._node, "")
        context.log.mirrors.confirm(self.mirror, in_sync=admitted)

    async def _drop(self, reason: str) -> None:
        """Commits wait for the mirror until the store shows it gone, and for our own disk too."""
        context = self._context
        context.log.mirrors.confirm(self.mirror, in_sync=False)
        context.status.show_drop(
            self._node, reason
        )  # the request stands even if the mirror returns
        await context.plex.sync()
        await context.ask(DropPlex(context.log.epoch, self._node, reason, self._waited))
        if self._node in context.service.in_sync:  # it was refused
            context.status.show_drop(self._node, "")

    def _leave(self) -> None:
        self._context.log.mirrors.release(self.mirror)
        self._context.changed.notify()

    async def _stay_connected(self) -> None:
        context = self._context
        backoff = Backoff(FIRST_RETRY_SECONDS, LONGEST_RETRY_SECONDS)
        while True:
            if context.host.is_down(self._node):
                self._complain(GONE)
                await context.changed.until(lambda: not context.host.is_down(self._node))
                backoff.reset()
            why = await self._connect()
            was_caught_up, self.caught_up = self.caught_up is not None, None
            context.changed.notify()
            if was_caught_up:
                backoff.reset()
                if why.refused:  # one reset is no reason to drop it
                    continue
            self._complain(str(why), silent=isinstance(why, Silent))
            if not context.host.is_down(self._node):
                await trio.sleep(backoff.next_pause())

    def _complain(self, trouble: str, *, silent: bool = False) -> None:
        self.trouble = trouble
        self._waited = SILENT_TIMEOUTS * self._context.host.timings.failure if silent else 0.0
        self._context.changed.notify()

    async def _connect(self) -> ConnectionLost:
        """Make one link and use it until it ends. Returns why it did."""
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._watch_heartbeats)
                await self._use_link(nursery)
        except* (ConnectionLost, Refused) as group:
            why = first_error(group)
        return why if isinstance(why, ConnectionLost) else ConnectionLost(str(why))

    async def _watch_heartbeats(self) -> None:
        await self._context.changed.until(lambda: self._context.host.is_down(self._node))
        self._complain(GONE)
        # A node that stops says so first, and its plex still wants to hear that all is stable.
        await trio.sleep(self._context.host.timings.heartbeat)
        raise ConnectionLost(GONE)

    async def _use_link(self, nursery: trio.Nursery) -> None:
        context, log = self._context, self._context.log
        link = MirrorLink(context.host, log, self.mirror)
        with trio.move_on_after(SILENT_TIMEOUTS * context.host.timings.failure) as dialling:
            link.connection = await context.host.dial(self._node, MIRRORING, link)
        if dialling.cancelled_caught:
            raise Silent("it does not answer")
        try:
            nursery.start_soon(link.watch)
            report = await link.call(MirrorHello(log.epoch))
            if report.promised > log.epoch:
                raise Refused(f"it follows epoch {report.promised}")
            for feature in context.plex.features:
                if not link.connection.knows(feature):
                    raise Refused(f"its release lacks the feature {feature}, and needs an upgrade")
            self.report = report
            self._complain("")
            log.mirrors.connect(link)
            await context.changed.until(lambda: context.begun)
            await self._catch_up(link, report)
            await link.call(Trust())
            self.caught_up = link
            context.changed.notify()
            await trio.sleep_forever()
        finally:
            link.connection.close("the primary has given it up")
            log.mirrors.disconnect(link)

    async def _catch_up(self, link: MirrorLink, report: MirrorReport) -> None:
        context = self._context
        shared = None if self._full_resync_reason else last_shared(context.plex, report)
        with context.status.catching_up(self._node) as progress:
            if shared is not None and await replay(
                context.log, context.plex, link, shared, progress
            ):
                return
            self._complain(self._full_resync_reason or "its copy has to be made afresh")
            await context.changed.until(lambda: not self.in_ack_set)
            await FullResync(context.log, link, progress, context.host.machine.random).copy()
            self._full_resync_reason, self.full_resyncs = "", self.full_resyncs + 1
            self._complain("")
