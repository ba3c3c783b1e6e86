"""One epoch as the primary: check that this plex may lead, resync the mirrors, and serve."""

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
from goldrush.om.mirroring.watchdog import Watchdog
from goldrush.om.resync.mirror_sync import EpochContext, MirrorSync
from goldrush.om.roles.interim import InterimLog
from goldrush.om.scrub.scrubber import Scrubber, scrub_row
from goldrush.protocol import rows
from goldrush.protocol.mirroring import Standing
from goldrush.protocol.records import Record
from goldrush.protocol.scrub import LAST_SCRUB
from goldrush.protocol.snapshots.snapshot_rows import SUMMARY
from goldrush.volume.plex import Plex, PlexState
from goldrush.volume.repair.degraded_view import DegradedView

EPOCHS_KEPT = 64
NAMES_PER_EVENT = 16
SHORT_REBUILD_SECONDS = 1.0  # For this long, calls wait for a rebuild instead of being refused.


class PrimaryRole:
    """`run` lists the steps of an epoch.

    Invariant: no mount is served before the epoch is recorded on this plex's disk, and the
    epoch's first record is committed. By then every in-sync mirror refuses earlier primaries.
    """

    def __init__(
        self, host: Host, plex: Plex, status: LocalStatus, server: Server, given_until: float
    ) -> None:
        service = host.service
        self.epoch = service.epoch
        self.syncs: dict[str, MirrorSync] = {}
        self.has_served = False
        self.scrubber: Scrubber | None = None
        whole = plex.state is PlexState.WHOLE
        self._forced = service.forced_epoch > (plex.position.epoch if whole else self.epoch - 1)
        now, lease = host.machine.clock.now(), host.timings.lease
        old_leases_end = rules.old_leases_end(given_until, now, lease, forced=self._forced)
        self.log = MirroredLog(host, plex, self.epoch, old_leases_end)
        self.context = EpochContext(host, plex, status, self.log, service)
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
        if self.has_served and self.context.begun:
            self._serving.cancel()
        else:
            self.end()

    def has_successor(self) -> bool:
        """Whether a mirror is at hand that could take over."""
        return any(sync.caught_up and sync.mirror.confirmed_in_sync for sync in self.syncs.values())

    def synced(self) -> None:
        self.log.advance()

    def host_changed(self) -> None:
        self.context.refresh()

    async def run(self) -> None:
        began = trio.current_time()
        with self._scope, closing(self.log):
            await self._claim_epoch()
            async with trio.open_nursery() as nursery:
                try:
                    self._start_syncs(nursery)
                    nursery.start_soon(self._follow_plex_list, nursery)
                    await self._begin_epoch(after_loss=await self._wait_until_fit_to_lead())
                    await called_back(self.log.when_committed)
                    self.has_served = True
                    self.context.status.show(Condition.SERVING, self.epoch)
                    with self._serving:
                        await self._serve_and_scrub({"levelling": trio.current_time() - began})
                    await self._settle()
                finally:
                    self.end()

    async def _claim_epoch(self) -> None:
        context, plex = self.context, self.context.plex
        if not rules.epoch_is_unused(self.epoch, plex.promised):
            await self._give_up_epoch("it restarted")
        context.status.show(Condition.STARTING, self.epoch)
        if context.service.blank and plex.state is PlexState.EMPTY:
            await plex.format()
        plex.when_synced(self.synced)  # Start the sync that dropping a mirror will need.
        await plex.promise(self.epoch)
        while context.service.blank:
            await context.ask(Formatted(self.epoch))
        context.may_drop = standing_of(plex) is Standing.TRUSTED

    async def _give_up_epoch(self, reason: str) -> None:
        """Ask for a new epoch. It never returns, because the next service record ends this role."""
        while True:
            await self.context.ask(NewEpoch(self.epoch, reason))

    def _start_syncs(self, nursery: trio.Nursery) -> None:
        service = self.context.service
        for node in (*service.in_sync, *service.plexes):
            if node != self.context.host.node and node not in self.syncs:
                self.syncs[node] = MirrorSync(self.context, node)
                nursery.start_soon(self._run_sync, node)

    async def _follow_plex_list(self, nursery: trio.Nursery) -> None:
        while True:
            self._start_syncs(nursery)
            await self.context.changed.wait()

    async def _run_sync(self, node: str) -> None:
        await self.syncs[node].run()
        del self.syncs[node]
        self.context.changed.notify()

    async def _wait_until_fit_to_lead(self) -> bool:
        """Wait until this plex may lead. Returns whether acknowledged records may be lost."""
        context = self.context
        while True:
            own = report_of(context.plex, forced=self._forced)
            others = {node: sync.report for node, sync in self.syncs.items() if sync.in_ack_set}
            match rules.choose_leader(own, others):
                case rules.Lead(after_loss):
                    return after_loss or self._forced
                case rules.Yield(node, reason):
                    await context.ask(HandOver(self.epoch, node, reason))
                case rules.Wait(reason):
                    if own.standing is not Standing.TRUSTED or all(others.values()):
                        context.status.show_doubt(self.epoch, reason)
                    await context.changed.wait()

    async def _begin_epoch(self, *, after_loss: bool) -> None:
        context, plex = self.context, self.context.plex
        if plex.state is PlexState.DAMAGED:
            await self._rebuild()
            # The damage may have taken the plex's promise, so this epoch may have been used.
            await self._give_up_epoch("it has rebuilt its metadata")
        record = _first_record(plex, self.epoch, after_loss)
        if plex.get(LAST_SCRUB) is None:  # the schedule counts from now
            record.rows.update(scrub_row(context.host.machine.clock.wall_ns()))
        self.log.append(record)
        if plex.suspect:  # the record that tells of the loss must outlive the suspicion
            await plex.sync()
            await plex.trust()
        if (
            after_loss and context.log.mirrors.ack_set
        ):  # alone in sync, it answered nothing before its sync
            context.host.record_event(
                "the newest changes may be lost: no copy is known to be whole"
            )
        context.may_drop = context.begun = True
        context.changed.notify()

    async def _rebuild(self) -> None:
        host, plex = self.context.host, self.context.plex
        host.record_event(f"rebuilding the copy on {host.node} from its objects: {plex.damage}")
        self.context.status.show(
            Condition.STARTING, self.epoch, "read-only: rebuilding the metadata"
        )
        pages = await plex.pages()

        async def serve_pages() -> None:
            await trio.sleep(SHORT_REBUILD_SECONDS)
            self.has_served = True
            await self._server.serve(InterimLog(self.log, pages), {})

        async with trio.open_nursery() as nursery:
            nursery.start_soon(serve_pages)
            await plex.rebuild()
            self._report_lost_snapshots(pages)
            nursery.cancel_scope.cancel()

    def _report_lost_snapshots(self, pages: DegradedView) -> None:
        """What snapshots keep is listed only in the database, so a new one has none of them."""
        host = self.context.host
        if self.context.plex.get(SUMMARY) is not None:
            return
        for start in range(0, len(pages.snapshots), NAMES_PER_EVENT):
            names = ", ".join(pages.snapshots[start : start + NAMES_PER_EVENT])
            host.record_event(f"the rebuild has lost these snapshots: {names}")
        if pages.was_in_transition:
            host.record_event(
                "the rebuild cut a restore or a receive short, so two states are mixed"
            )

    async def _serve_and_scrub(self, steps: Mapping[str, float]) -> None:
        async with trio.open_nursery() as nursery:
            try:
                context = self.context
                nursery.start_soon(
                    Watchdog(context.host, context.plex, self.log, context.status).run
                )
                self.scrubber = Scrubber(self.context, self.syncs, self._server, nursery)
                await self._server.serve(self.log, steps)
            finally:
                self.scrubber = None

    async def _settle(self) -> None:
        with trio.move_on_after(self.context.host.timings.failure):
            await called_back(self.log.when_synced)
            for link in self.log.mirrors.links.values():
                link.tell_stable()


def _first_record(plex: Plex, epoch: int, after_loss: bool) -> Record:
    start = rows.EpochStart(epoch, plex.position, after_loss)
    kept = plex.scan(*rows.span(rows.EPOCHS), 2 * EPOCHS_KEPT)
    changes: dict[bytes, bytes | None] = {key: None for key, _ in kept[: 1 - EPOCHS_KEPT]}
    changes[rows.key_of(rows.EPOCHS, epoch)] = rows.encode(start)
    return Record(changes)
