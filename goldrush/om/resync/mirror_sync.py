"""The primary's care for one other plex: connect it, bring it level, admit it and drop it."""

from dataclasses import dataclass, field

import trio

from fom.base.wakeup import Wakeup
from fom.model.host import Host
from fom.model.service import AdmitPlex, Ask, DropPlex, Service
from fom.rpc.message import ConnectionLost, Refused
from goldrush.om.mirroring import rules
from goldrush.om.mirroring.history import last_shared
from goldrush.om.mirroring.link import SILENCE, MirrorLink, Silent
from goldrush.om.mirroring.log import MirroredLog
from goldrush.om.mirroring.status import LocalStatus
from goldrush.om.resync.full_resync import FullResync
from goldrush.om.resync.journal_resync import replay
from goldrush.protocol.mirroring import MIRRORING, MirrorHello, MirrorReport, Trust
from goldrush.volume.plex import Plex

FIRST_PAUSE = 0.02  # seconds between attempts, doubling
LONGEST_PAUSE = 4.0
GONE = "its node is down"


@dataclass
class EpochContext:
    """What the tasks of one epoch's primary share."""

    host: Host
    plex: Plex
    board: LocalStatus
    log: MirroredLog
    service: Service  # the newest record *of this epoch*: a later one's in_sync means nothing here
    may_drop: bool = False  # this plex is known to hold all that there is to hold
    begun: bool = False  # the epoch's first record is in its journal
    bell: Wakeup = field(default_factory=Wakeup)

    def refresh(self) -> None:
        if self.host.service.epoch == self.service.epoch:
            self.service = self.host.service
            self.log.reconsider()
            self.bell.notify()

    async def ask(self, change: Ask) -> None:
        """Ask once. The record tells what came of it."""
        try:
            await self.host.ask(change)
        except Refused:
            await trio.sleep(self.host.timings.heartbeat)
        self.refresh()


class MirrorSync:
    def __init__(self, term: EpochContext, node: str) -> None:
        self.mirror = rules.MirrorProgress(node)
        self.report: MirrorReport | None = None  # what it said when it was last greeted
        self.level: MirrorLink | None = (
            None  # while it is sent every record, and has all earlier ones
        )
        self.copies = 0  # how often it was copied in this epoch
        self._term = term
        self._node = node
        self._proposed_at = 0  # the record's version that we last asked to admit it in
        self._must_copy = ""  # why
        self._waited = 0.0  # for it, before that became its trouble
        self.trouble = "it failed as the primary" if node == term.service.deposed else ""
        if node in term.service.in_sync:
            self.mirror.staying = True
            term.log.members.append(self.mirror)

    @property
    def is_member(self) -> bool:
        return self.mirror in self._term.log.members

    def distrust(self, reason: str) -> None:
        """Have it copied afresh, by comparison."""
        self._must_copy = reason
        if self.level is not None:
            self.level.connection.close(reason)

    async def run(self) -> None:
        """Until the plex is neither wanted nor in sync."""
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._stay_connected)
            try:
                await self._keep_record()
            finally:
                self._term.board.show_drop(self._node, "")
            nursery.cancel_scope.cancel()

    async def _keep_record(self) -> None:
        term, node = self._term, self._node
        while self.is_member or node in term.service.plexes:
            if not self.is_member:
                link = None if self.trouble else self.level
                await (self._admit(link) if link else term.bell.wait())
            elif not rules.must_count(term.service, node, self._proposed_at):
                self._leave()
            elif term.may_drop and (reason := self._reason_to_drop()):
                await self._drop(reason)
            else:
                await term.bell.wait()

    def _reason_to_drop(self) -> str:
        if self._node not in self._term.service.plexes:
            return "its copy is no longer wanted"
        if self._node not in self._term.service.in_sync:
            return "its admission was refused"
        return self.trouble

    async def _admit(self, link: MirrorLink) -> None:
        """It binds commits and leases before it is proposed, and has all that came before that."""
        term = self._term
        term.log.members.append(self.mirror)
        try:
            await link.renew_now()  # outlasts each cache lease that was granted without it
            await link.call(Trust())
        except (ConnectionLost, Refused):
            self._leave()
            await term.bell.until(lambda: self.level is not link)
            return
        self._proposed_at = term.service.version
        await term.ask(AdmitPlex(term.log.epoch, self._node, self._proposed_at))
        self.mirror.staying = self._node in term.service.in_sync
        if self.mirror.staying:
            term.board.show_drop(self._node, "")
        term.log.reconsider()

    async def _drop(self, reason: str) -> None:
        """It binds commits until the store shows it gone, but no longer stands in for our disk."""
        term = self._term
        self.mirror.staying = False
        term.log.reconsider()
        term.board.show_drop(self._node, reason)  # the request stands even if the mirror returns
        await term.plex.sync()
        await term.ask(DropPlex(term.log.epoch, self._node, reason, self._waited))
        if self._node in term.service.in_sync:  # it was refused
            term.board.show_drop(self._node, "")

    def _leave(self) -> None:
        self.mirror.staying = False
        self._term.log.members.remove(self.mirror)
        self._term.log.reconsider()
        self._term.bell.notify()

    async def _stay_connected(self) -> None:
        term, pause = self._term, FIRST_PAUSE
        while True:
            if term.host.is_down(self._node):
                self._complain(GONE)
                await term.bell.until(lambda: not term.host.is_down(self._node))
                pause = FIRST_PAUSE
            why = await self._connect()
            was_level, self.level = self.level is not None, None
            term.bell.notify()
            if was_level:
                pause = FIRST_PAUSE
                if why.refused:  # one reset is no reason to drop it
                    continue
            self._complain(str(why), silent=isinstance(why, Silent))
            if not term.host.is_down(self._node):
                await trio.sleep(pause)
                pause = min(2 * pause, LONGEST_PAUSE)

    def _complain(self, trouble: str, *, silent: bool = False) -> None:
        self.trouble = trouble
        self._waited = SILENCE * self._term.host.timings.failure if silent else 0.0
        self._term.bell.notify()

    async def _connect(self) -> ConnectionLost:
        """Make one link and use it until it ends. Returns why it did."""
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._mind_heartbeats)
                await self._use_link(nursery)
        except* (ConnectionLost, Refused) as group:
            why = group.exceptions[0]
        return why if isinstance(why, ConnectionLost) else ConnectionLost(str(why))

    async def _mind_heartbeats(self) -> None:
        await self._term.bell.until(lambda: self._term.host.is_down(self._node))
        self._complain(GONE)
        # A node that stops says so first, and its plex still wants to hear that all is stable.
        await trio.sleep(self._term.host.timings.heartbeat)
        raise ConnectionLost(GONE)

    async def _use_link(self, nursery: trio.Nursery) -> None:
        term, log = self._term, self._term.log
        link = MirrorLink(term.host, log, self.mirror)
        with trio.move_on_after(SILENCE * term.host.timings.failure) as dialling:
            link.connection = await term.host.dial(self._node, MIRRORING, link)
        if dialling.cancelled_caught:
            raise Silent("it does not answer")
        try:
            nursery.start_soon(link.watch)
            report = await link.call(MirrorHello(log.epoch))
            if report.promised > log.epoch:
                raise Refused(f"it follows epoch {report.promised}")
            self.report = report
            self._complain("")
            log.links[self._node] = link
            log.advance()
            await term.bell.until(lambda: term.begun)
            await self._bring_level(link, report)
            await link.call(Trust())
            self.level = link
            term.bell.notify()
            await trio.sleep_forever()
        finally:
            link.connection.close("the primary has given it up")
            log.links.pop(self._node, None)
            if link in log.outlets:
                log.outlets.remove(link)
            log.advance()

    async def _bring_level(self, link: MirrorLink, report: MirrorReport) -> None:
        term = self._term
        shared = None if self._must_copy else last_shared(term.plex, report)
        with term.board.catching_up(self._node) as progress:
            if shared is not None and await replay(term.log, term.plex, link, shared, progress):
                return
            self._complain(self._must_copy or "its copy has to be made afresh")
            await term.bell.until(lambda: not self.is_member)
            await FullResync(term.log, link, progress, term.host.machine.random).copy()
            self._must_copy, self.copies = "", self.copies + 1
            self._complain("")
