"""One epoch as the primary: make sure of the right to lead, bring the mirrors level, and serve."""

from collections.abc import Mapping
from contextlib import closing

import trio

from fom.base.wakeup import called_back
from fom.model.host import Host
from fom.model.service import Condition, Formatted, HandOver, NewEpoch
from goldrush.om.log import Server
from goldrush.om.mirroring import rules
from goldrush.om.mirroring.history import report_of, standing_of
from goldrush.om.mirroring.log import MirroredLog
from goldrush.om.mirroring.status import LocalStatus
from goldrush.om.resync.mirror_sync import EpochContext, MirrorSync
from goldrush.om.roles.interim import InterimLog
from goldrush.om.scrub.scrubber import Scrubber, scrub_row
from goldrush.protocol import rows
from goldrush.protocol.mirroring import Standing
from goldrush.protocol.records import Record
from goldrush.protocol.scrub import LAST_SCRUB
from goldrush.volume.plex import Plex, PlexState

EPOCHS_KEPT = 64
SHORT_REBUILD = 1.0  # seconds: for so long, calls had better wait than be refused


class PrimaryRole:
    def __init__(
        self, host: Host, plex: Plex, board: LocalStatus, server: Server, given_until: float
    ) -> None:
        service = host.service
        self.epoch = service.epoch
        self.keepers: dict[str, MirrorSync] = {}
        self.has_served = False
        self.scrubber: Scrubber | None = None
        whole = plex.state is PlexState.WHOLE
        self._forced = service.forced_epoch > (plex.position.epoch if whole else self.epoch - 1)
        now, lease = host.machine.clock.now(), host.timings.lease
        old_leases_end = rules.old_leases_end(given_until, now, lease, forced=self._forced)
        self.log = MirroredLog(host, plex, self.epoch, old_leases_end)
        self.term = EpochContext(host, plex, board, self.log, service)
        self._server = server
        self._scope = trio.CancelScope()
        self._serving = trio.CancelScope()

    def end(self) -> None:
        """From now on nothing is answered, and `run` returns soon."""
        self.log.end()
        self.scrubber = None
        self._scope.cancel()

    def stop(self) -> None:
        """Like `end`, but first let every plex checkpoint all that it has."""
        if self.has_served and self.term.begun:
            self._serving.cancel()
        else:
            self.end()

    def has_successor(self) -> bool:
        """Whether a mirror is at hand that could take over."""
        return any(keeper.level and keeper.mirror.staying for keeper in self.keepers.values())

    def synced(self) -> None:
        self.log.advance()

    def host_changed(self) -> None:
        self.term.refresh()

    async def run(self) -> None:
        began = trio.current_time()
        with self._scope, closing(self.log):
            await self._claim_epoch()
            async with trio.open_nursery() as nursery:
                try:
                    self._hire_keepers(nursery)
                    nursery.start_soon(self._keep_hiring, nursery)
                    await self._begin_epoch(after_loss=await self._earn_lead())
                    await called_back(self.log.when_committed)
                    self.has_served = True
                    self.term.board.show(Condition.SERVING, self.epoch)
                    with self._serving:
                        await self._serve_and_scrub({"levelling": trio.current_time() - began})
                    await self._settle()
                finally:
                    self.end()

    async def _claim_epoch(self) -> None:
        term, plex = self.term, self.term.plex
        if not rules.epoch_is_unused(self.epoch, plex.promised):
            await self._give_up_epoch("it restarted")
        term.board.show(Condition.STARTING, self.epoch)
        if term.service.blank and plex.state is PlexState.EMPTY:
            await plex.format()
        plex.when_synced(self.synced)  # a drop will need it, so let it overlap
        await plex.promise(self.epoch)
        while term.service.blank:
            await term.ask(Formatted(self.epoch))
        term.may_drop = standing_of(plex) is Standing.TRUSTED

    async def _give_up_epoch(self, reason: str) -> None:
        """Never returns: the next record ends this role."""
        while True:
            await self.term.ask(NewEpoch(self.epoch, reason))

    def _hire_keepers(self, nursery: trio.Nursery) -> None:
        service = self.term.service
        for node in (*service.in_sync, *service.plexes):
            if node != self.term.host.node and node not in self.keepers:
                self.keepers[node] = MirrorSync(self.term, node)
                nursery.start_soon(self._employ, node)

    async def _keep_hiring(self, nursery: trio.Nursery) -> None:
        while True:
            self._hire_keepers(nursery)
            await self.term.bell.wait()

    async def _employ(self, node: str) -> None:
        await self.keepers[node].run()
        del self.keepers[node]
        self.term.bell.notify()

    async def _earn_lead(self) -> bool:
        """Wait until this plex may lead. Returns whether acknowledged records may be lost."""
        term = self.term
        while True:
            own = report_of(term.plex, forced=self._forced)
            others = {node: k.report for node, k in self.keepers.items() if k.is_member}
            match rules.choose_leader(own, others):
                case rules.Lead(after_loss):
                    return after_loss or self._forced
                case rules.Yield(node, reason):
                    await term.ask(HandOver(self.epoch, node, reason))
                case rules.Wait(reason):
                    if own.standing is not Standing.TRUSTED or all(others.values()):
                        term.board.show_doubt(self.epoch, reason)
                    await term.bell.wait()

    async def _begin_epoch(self, *, after_loss: bool) -> None:
        term, plex = self.term, self.term.plex
        if plex.state is PlexState.DAMAGED:
            await self._rebuild()
            # The damage may have taken the plex's promise, so this epoch may have been used.
            await self._give_up_epoch("it has rebuilt its metadata")
        record = _first_record(plex, self.epoch, after_loss)
        if plex.get(LAST_SCRUB) is None:  # the schedule counts from now
            record.rows.update(scrub_row(term.host.machine.clock.wall_ns()))
        self.log.append(record)
        if plex.suspect:  # the record that tells of the loss must outlive the suspicion
            await plex.sync()
            await plex.trust()
        if after_loss and term.log.members:  # alone in sync, it answered nothing before its sync
            term.host.record_event("the newest changes may be lost: no copy is known to be whole")
        term.may_drop = term.begun = True
        term.bell.notify()

    async def _rebuild(self) -> None:
        host, plex = self.term.host, self.term.plex
        host.record_event(f"rebuilding the copy on {host.node} from its objects: {plex.damage}")
        self.term.board.show(Condition.STARTING, self.epoch, "read-only: rebuilding the metadata")
        pages = await plex.pages()

        async def serve_pages() -> None:
            await trio.sleep(SHORT_REBUILD)
            self.has_served = True
            await self._server.serve(InterimLog(self.log, pages), {})

        async with trio.open_nursery() as nursery:
            nursery.start_soon(serve_pages)
            await plex.rebuild()
            nursery.cancel_scope.cancel()

    async def _serve_and_scrub(self, steps: Mapping[str, float]) -> None:
        async with trio.open_nursery() as nursery:
            try:
                self.scrubber = Scrubber(self.term, self.keepers, self._server, nursery)
                await self._server.serve(self.log, steps)
            finally:
                self.scrubber = None

    async def _settle(self) -> None:
        with trio.move_on_after(self.term.host.timings.failure):
            await called_back(self.log.when_synced)
            for link in self.log.links.values():
                link.tell_stable()


def _first_record(plex: Plex, epoch: int, after_loss: bool) -> Record:
    start = rows.EpochStart(epoch, plex.position, after_loss)
    kept = plex.scan(*rows.span(rows.EPOCHS), 2 * EPOCHS_KEPT)
    changes: dict[bytes, bytes | None] = {key: None for key, _ in kept[: 1 - EPOCHS_KEPT]}
    changes[rows.key_of(rows.EPOCHS, epoch)] = rows.encode(start)
    return Record(changes)
