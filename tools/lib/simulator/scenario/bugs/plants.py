"""Bugs to plant, one at a time, to show that the simulator can fail.

Each replaces one small function of the product from outside. The product has no switch for them.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any
from unittest import mock

from fom.base.buffer import Buffer
from fom.client import routing
from fom.health import links, verdict
from fom.master import eviction, failover
from fom.master.view import ClusterView
from fom.model.service import Service
from fom.peers.heartbeats import Heartbeats
from fom.rpc import connection
from fom.rpc.bulk import BulkSender
from goldrush.fs import reservations
from goldrush.fs.edit import Edit
from goldrush.fs.snapshots import applying, keeping, reclaiming
from goldrush.fs.snapshots.history import History as SnapshotHistory
from goldrush.om.mirroring import rules as mirroring
from goldrush.om.scrub.run import ScrubRun
from goldrush.om.serving import changes, orphans, server, session_table
from goldrush.om.serving import rules as intents
from goldrush.om.serving.feed.describe import Describer
from goldrush.om.serving.feed.readers import FeedReaders
from goldrush.om.serving.feed.store import Feed
from goldrush.om.serving.intents import Intents
from goldrush.om.serving.leases import CacheLeases
from goldrush.om.serving.locking import locks
from goldrush.om.serving.session import Session
from goldrush.om.serving.snapshots.transitions import Transitions
from goldrush.pm.session import inode_refs
from goldrush.protocol import client_rows
from goldrush.protocol.calls import Intent
from goldrush.protocol.sessions import Offer
from goldrush.protocol.snapshots.hidden import VisibleBlocks
from goldrush.protocol.view import View
from tools.lib.simulator.scenario.bugs import posix_plants, snapshot_plants
from tools.lib.simulator.scenario.bugs.quota_plants import QUOTA_PLANTS
from tools.lib.simulator.scenario.bugs.restart_plants import RESTART_PLANTS
from tools.lib.simulator.scenario.bugs.writeback_plants import WRITEBACK_PLANTS


@dataclass(frozen=True)
class Plant:
    mistake: str
    owner: object
    name: str
    replacement: Callable[..., object]

    def planted(self) -> AbstractContextManager[object]:
        return mock.patch.object(self.owner, self.name, self.replacement)


def _any_plex_may_lead(service: Service, node: str, view: ClusterView) -> bool:
    return (
        node != service.primary
        and view.plex(service, node) is not None
        and not view.loss(service, node)
    )


def _commit_unacknowledged(self: Any, intent: Intent) -> None:
    call = self._call
    call.connection.start(Offer(call.message.once.number, intent), lambda *_: None)
    call.message.once.intent = intent
    self.attempt()


def _ending_of_the_present_epoch(view: View, ino: int, epoch: int) -> int | None:
    saved = view.scan(*client_rows.span(client_rows.ENDINGS, ino), 1000)
    later = [value for key, value in saved if int.from_bytes(key[-8:]) > epoch]
    return client_rows.decode_counter(later[-1]) if later else None


def _high_water_mark(self: Session, number: int) -> bool:
    return number - self.row.floor < int.from_bytes(self.row.applied, "little").bit_length()


def _nothing(*_: object) -> None:
    pass


async def _repair_nothing(*_: object) -> None:
    pass


def _own_journal_is_enough(newest: int, *_: object) -> int:
    return newest


def _void_nothing(outstanding: Iterable[int], carried: int | None) -> Sequence[int]:
    return []


class _SmallFramesOvertake(BulkSender):
    def has_room_for(self, data: Buffer) -> bool:
        return True

    def send(self, kind: int, number: int, body: bytes, data: Sequence[Buffer], size: int) -> None:
        if size:
            super().send(kind, number, body, data, size)
        else:
            self._emit(kind, number, body, data)


def _any_preload(self: Any, data: Buffer) -> object:
    return next((number for number, kept in self._kept.items() if len(kept) == len(data)), None)


PLANTS = {
    "early-reply": Plant(
        "reply before the mirror has the record", mirroring, "committed", _own_journal_is_enough
    ),
    "early-fsync": Plant(
        "count a record as on a mirror's disk once the mirror has it",
        mirroring,
        "on_every_disk",
        lambda synced, mirrors: max([synced, *(mirror.received for mirror in mirrors)]),
    ),
    "lone-copy-unsynced": Plant(
        "reply before the sync although no mirror is left",
        mirroring,
        "waits_for_own_disk",
        lambda durability, mirrors: False,
    ),
    "stale-promotion": Plant(
        "promote a copy that is out of sync", failover, "_may_lead", _any_plex_may_lead
    ),
    "suspect-leads": Plant(
        "lead after a power cut although another copy is whole",
        mirroring,
        "choose_leader",
        lambda own, others: mirroring.Lead(after_loss=False),
    ),
    "old-epoch": Plant(
        "take records from an old epoch", mirroring, "accepts_epoch", lambda epoch, newest: True
    ),
    "rot-unrepaired": Plant("leave a rotten block as it is", ScrubRun, "_repair", _repair_nothing),
    "no-lease-wait": Plant(
        "serve before the old primary's lease is over", session_table, "may_resume", lambda *_: True
    ),
    "no-read-lease": Plant(
        "answer reads without a lease from the mirrors",
        mirroring,
        "read_lease_end",
        lambda now, lease, mirrors: now + lease,
    ),
    "no-recall": Plant(
        "change what other mounts have cached", CacheLeases, "recall_from_others", _nothing
    ),
    "intent-unacknowledged": Plant(
        "rule 1: commit before the mount holds the intent",
        changes.ChangeHandler,
        "_offer",
        _commit_unacknowledged,
    ),
    "intent-counter-differs": Plant(
        "rule 2: take any other counter for done",
        intents,
        "has_passed",
        lambda counter, intent: counter != intent.counter,
    ),
    "intent-live-counter": Plant(
        "rule 3: compare with the live counter", intents, "first_ending_after", _nothing
    ),
    "intent-one-failover": Plant(
        "rule 4: keep only the latest end-of-epoch counter",
        intents,
        "first_ending_after",
        _ending_of_the_present_epoch,
    ),
    "intent-no-voids": Plant("rule 5: write no voids", intents, "to_void", _void_nothing),
    "write-repeated": Plant(
        "apply a retried write again", Session, "has_applied", lambda session, number: False
    ),
    "write-high-water-mark": Plant(
        "keep the highest applied number, not the set", Session, "has_applied", _high_water_mark
    ),
    "locks-unreserved": Plant(
        "give away the locks of a mount that has not reported",
        locks,
        "is_reserved",
        lambda reserved, ino: False,
    ),
    "orphan-freed-early": Plant(
        "free an unlinked file that is still open", orphans, "may_free", lambda holders: True
    ),
    "orphan-leaked": Plant(
        "keep the unlinked files of a dead mount", orphans.Orphans, "release_all", _nothing
    ),
    "reservation-unspent": Plant(
        "keep a block reserved once it is written",
        reservations,
        "consume",
        lambda _, inode, __: inode,
    ),
    "voids-leaked": Plant("never forget a void", Intents, "settle", lambda *_: []),
    "tmpfile-repeated": Plant(
        "leave the directory's counter as it is for an O_TMPFILE",
        Edit,
        "touch",
        posix_plants.touch_without_counting,
    ),
    "tmpfile-released-early": Plant(
        "release an O_TMPFILE whose create is still unanswered",
        inode_refs,
        "_may_return",
        posix_plants.creates_return_no_orphan,
    ),
    "whiteout-repeated": Plant(
        "run a retried rename again if it leaves a whiteout",
        changes.ChangeHandler,
        "_earlier_result",
        posix_plants.whiteouts_have_never_happened,
    ),
    "feed-forgets": Plant(
        "give a watcher only this primary's changes",
        Feed,
        "rows_after",
        posix_plants.rows_of_this_epoch,
    ),
    "feed-repeats": Plant(
        "repeat a watcher's last change after a failover",
        Feed,
        "rows_after",
        posix_plants.rows_from_the_cursor_on,
    ),
    "feed-uncommitted": Plant(
        "show a watcher changes that are not committed",
        FeedReaders,
        "_answer",
        posix_plants.answer_before_the_commit,
    ),
    "feed-stale-paths": Plant(
        "keep a directory's path after it has moved", Describer, "finish", _nothing
    ),
    "snapshot-row-rekept": Plant(
        "keep a row's old value at each change, not only the first",
        keeping,
        "keep_rows",
        snapshot_plants.keep_the_latest_value,
    ),
    "snapshot-block-unkept": Plant(
        "overwrite a block that a snapshot holds",
        keeping._BlockKeeper,
        "_is_kept_already",
        lambda *_: True,
    ),
    "snapshot-not-passed-on": Plant(
        "drop a deleted snapshot's rows although an older one reads them",
        SnapshotHistory,
        "has_version",
        lambda *_: True,
    ),
    "snapshot-leaked": Plant(
        "never free the deleted files that a snapshot held",
        reclaiming,
        "_free_hidden",
        snapshot_plants.forget_hidden,
    ),
    "hidden-blocks-show": Plant(
        "read truncated blocks in the live file", VisibleBlocks, "_hidden", lambda *_: []
    ),
    "restore-unheld": Plant(
        "answer calls in the middle of a restore",
        server._MountConnection,
        "_hold",
        snapshot_plants.answer_during_restore,
    ),
    "restore-no-recall": Plant(
        "restore what mounts have cached",
        Transitions,
        "hold_calls",
        snapshot_plants.hold_without_recall,
    ),
    "restore-old-counters": Plant(
        "restore the inodes' modification counters too",
        applying._Applier,
        "_set",
        snapshot_plants.restore_the_counter_too,
    ),
    "one-observer": Plant(
        "evict on one observer's word", verdict, "observers_agree", lambda count, _: count >= 1
    ),
    "no-comparison": Plant(
        "evict a slow host although its peers are as slow", links, "is_far_worse", lambda *_: True
    ),
    "no-probation": Plant(
        "let a host back in that is still sick", eviction, "has_recovered", lambda *_: True
    ),
    "sick-primary-drops": Plant(
        "let a primary with a bad link drop its healthy mirror",
        eviction,
        "distrusts_drop",
        lambda *_: False,
    ),
    "sick-master-stays": Plant(
        "go on following a sick master", Heartbeats, "_may_follow", lambda *_: True
    ),
    "messages-overtake": Plant(
        "let a recall overtake a reply whose data is in pieces",
        connection,
        "BulkSender",
        _SmallFramesOvertake,
    ),
    "wrong-preload": Plant(
        "take any preloaded data of the right length", BulkSender, "_find", _any_preload
    ),
    "no-relay": Plant(
        "never go round a bad link to the primary", routing, "is_far_worse", lambda *_: False
    ),
    "relay-for-ever": Plant(
        "keep the relay after the link is mended", routing, "is_mended", lambda *_: False
    ),
    "relay-left-early": Plant(
        "leave the relay while the link is still bad", routing, "is_mended", lambda *_: True
    ),
}
PLANTS |= {name: Plant(*parts) for name, parts in (RESTART_PLANTS | QUOTA_PLANTS).items()}
PLANTS |= {name: Plant(*parts) for name, parts in WRITEBACK_PLANTS.items()}
