"""What the parts of one epoch's primary share, and the one way that an edit becomes a record."""

from collections import Counter
from collections.abc import Callable
from functools import partial

import trio

from fom.base.wakeup import Wakeup
from fom.model.host import Host
from goldrush.fs.edit import Edit
from goldrush.fs.snapshots import keeping
from goldrush.fs.snapshots.history import History
from goldrush.om.log import Log, Space
from goldrush.om.meter import Meter
from goldrush.om.serving.backpressure import Backpressure
from goldrush.om.serving.features import FeatureGate
from goldrush.om.serving.feed.readers import FeedReaders
from goldrush.om.serving.feed.store import Feed
from goldrush.om.serving.inode_barriers import InodeBarriers
from goldrush.om.serving.intents import Intents
from goldrush.om.serving.leases import CacheLeases, Countdown
from goldrush.om.serving.locking.locks import Locks
from goldrush.om.serving.orphans import Orphans
from goldrush.om.serving.session import Session
from goldrush.om.serving.subtrees.boundaries import Boundaries
from goldrush.om.serving.terms import Terms
from goldrush.om.serving.timers import Timers
from goldrush.protocol import client_rows
from goldrush.protocol.calls import Intent
from goldrush.protocol.features import SUBTREES
from goldrush.protocol.records import BLOCK
from goldrush.protocol.rows import number_in
from goldrush.protocol.settings import Settings
from goldrush.protocol.snapshots.hidden import LiveBlocks
from goldrush.protocol.snapshots.snapshot_rows import HIDDEN, TO_RECLAIM, TRANSITION
from goldrush.protocol.view import CacheMiss, Unreadable, View, each_miss, path_of, totals_of

DAMAGE_REPORT_SECONDS = 60.0  # seconds, for one file


class EpochState:
    """Everything that a primary keeps in memory about mounts. A new epoch starts it afresh.

    Invariant: each change to an inode goes through `append`, which adds the rows that keep
    retries decidable, and the old values that snapshots need, to the very record that makes it.
    """

    def __init__(
        self, host: Host, log: Log, nursery: trio.Nursery, counts: Counter[str], meter: Meter
    ) -> None:
        self.host = host
        self.log = log
        self.counts = counts
        self.meter = meter
        self.settings = Settings.decode(host.service.settings)
        self.sessions = {
            id: Session(id, client_rows.decode_session(row), meter)
            for (id,), row in client_rows.rows_in(log.view, client_rows.SESSIONS)
        }
        self.history = History(log.view)
        self.view: View = log.view  # what the live files hold, without blocks that are hidden
        self.reload_snapshots()
        self.has_reclaimable = Wakeup()
        self.holds_calls = log.view.get(TRANSITION) is not None  # during a restore or a receive
        self.features = FeatureGate(host, log, self.sessions)
        self.timers = Timers(host.machine.clock)
        self.barriers = InodeBarriers()
        self.backpressure = Backpressure(log)
        self.intents = Intents(log, self.timers, list(self.sessions.values()), counts)
        self.leases = CacheLeases(self.timers, self.barriers, counts)
        self.terms = Terms(log, self.timers, self.sessions)
        self.locks = Locks(log, self.timers)
        self.orphans = Orphans(log, self.timers, self.sessions, self.new_edit, self._append_freeing)
        self.orphans.is_paused = self.holds_calls
        self.feed = Feed(log, self.timers)
        self.feed_readers = FeedReaders(self.feed, log, self.timers)
        obstacle = partial(self.features.obstacle, SUBTREES)
        self.boundaries = Boundaries(host, log, self.new_edit, self.append, obstacle)
        self._nursery = nursery
        self._reported: set[int] = set()

    def new_edit(self) -> Edit:
        return Edit(self.view, self.host.machine.clock.wall_ns(), self.features.permits)

    def append(
        self, edit: Edit, changer: Session | None = None, carried: Intent | None = None
    ) -> Countdown | None:
        """Turn an edit into a record. Other sessions' leases on its inodes must be recalled first.

        `carried` is the intent that came with the call. The result counts the mounts that still
        have to drop pages that they read without a lease, if there are any.
        """
        self.intents.account_for(edit, carried)
        if edit.linkable and changer is not None:
            self.orphans.mark_linkable(edit, changer)
        if self.feed.is_on and not self.holds_calls:
            self.feed.add_to(edit, changer)
        if self.boundaries.table.by_label:
            self.boundaries.account(edit)
        if self.history.horizon:
            self._keep_for_snapshots(edit)
        self.log.append(*edit.record())
        for feature in edit.turned_on:
            self.features.note_turned_on(feature)
        if edit.new_blocks < 0 or edit.new_kept < 0:
            self.orphans.last_activity = self.timers.now()
        for ino, inode in edit.after.items():
            before = edit.before.get(ino)
            if before is None or before.nlink:
                if not inode.nlink:
                    self.orphans.add(ino)
            elif inode.nlink:
                self.orphans.linked(ino)
        return self.leases.changed(changer, edit)

    def reload_snapshots(self) -> None:
        self.history.reload()
        stored, horizon = self.log.view, self.history.horizon
        self.view = LiveBlocks(stored, horizon) if horizon else stored

    def room_for_data(self) -> int:
        """The bytes that both the disks and the volume's size limit leave, after all credits."""
        free = self.disk_space().free
        if self.settings.size_limit is not None:
            free = min(free, self.free_bytes())
        return max(free - self.terms.credit, 0)

    def free_bytes(self) -> int:
        """What the volume's own size limit leaves. The disks may have less."""
        limit = self.settings.size_limit
        assert limit is not None
        return max(limit - totals_of(self.log.view).used_bytes, 0)

    def disk_space(self) -> Space:
        """What the fullest disk leaves for this volume, once its reservations are met."""
        total, free = self.log.space()
        return Space(total, max(free - totals_of(self.log.view).reserved_bytes, 0))

    def load(self, miss: CacheMiss, retry: Callable[[], None], fail: Callable[[], None]) -> None:
        async def load() -> None:
            try:
                for each in each_miss(miss):
                    await self.log.load(each.ino, each.first, each.count)
            except Unreadable:
                self._report_damage(each)
                fail()
            else:
                retry()

        self._nursery.start_soon(load)

    def _report_damage(self, miss: CacheMiss) -> None:
        if miss.ino not in self._reported:
            self._reported.add(miss.ino)
            self.timers.after(DAMAGE_REPORT_SECONDS, lambda: self._reported.discard(miss.ino))
            start, end = miss.first * BLOCK, (miss.first + miss.count) * BLOCK
            service = self.host.service
            where, step = "every copy", "restore it from a backup, or overwrite or delete it"
            if unasked := " and ".join(n for n in service.plexes if n not in service.in_sync):
                where = "every copy that is in sync"
                step = f"{unasked} may still have the data, so leave it as it is until that is back"
            self.host.record_event(
                f"{path_of(self.log.view, miss.ino)} is damaged on {where}, between bytes "
                f"{start} and {end}; {step}"
            )

    def _keep_for_snapshots(self, edit: Edit) -> None:
        """An edit that writes or punches part of a chunk must have passed `keep_blocks` already."""
        keeping.keep_blocks(edit, self.history)
        keeping.keep_rows(edit, self.history)
        for key in edit.rows:
            if key.startswith(TO_RECLAIM):
                self.has_reclaimable.schedule()
            elif key.startswith(HIDDEN) and isinstance(self.view, LiveBlocks):
                self.view.forget(number_in(key))

    def _append_freeing(self, edit: Edit) -> None:
        self.leases.freed(edit.before)
        self.append(edit)
