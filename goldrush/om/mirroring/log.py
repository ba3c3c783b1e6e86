"""One epoch's stream of records on the primary: this is where a write becomes durable."""

from collections import deque
from functools import partial

from fom.base.buffer import Buffer
from fom.base.wakeup import Wakeup
from fom.model.host import Host
from goldrush.om.log import Callback, Space
from goldrush.om.mirroring import rules
from goldrush.om.mirroring.link import MirrorLink
from goldrush.om.mirroring.mirror_set import MirrorSet
from goldrush.om.mirroring.read_repair import ReadRepairer
from goldrush.protocol.mirroring import AppendRecord
from goldrush.protocol.records import Position, Record
from goldrush.protocol.rows import encode
from goldrush.protocol.settings import Durability, Settings
from goldrush.protocol.view import PlexFailure, View
from goldrush.volume.plex import Plex

RENEW_BELOW = 2 / 3  # A read lease is renewed once less than this share of it is left.


class MirroredLog:
    """The `Log` from which mounts are served. Its methods are described there.

    Invariant: a callback runs only once every mirror in the ack set has the records that it
    waited for, and never after the epoch has ended. The thresholds are in `rules.py`.
    """

    read_only = False

    def __init__(self, host: Host, plex: Plex, epoch: int, old_leases_end: float) -> None:
        self.epoch = epoch
        self.view: View = plex
        self.old_leases_end = old_leases_end
        self.stable = 0  # records up to here are on every in-sync disk
        self.mirrors = MirrorSet(self)
        self.repairer = ReadRepairer(host, plex, self.mirrors)
        self.stirred = Wakeup()  # notified whenever a wait may have begun, or the space changed
        self._host = host
        self._plex = plex
        self._now = host.machine.clock.now
        self._lease = host.timings.lease
        self._durability = Durability.DISK
        self._ended = self._closed = False
        self._committed = 0
        self._sync_asked = 0
        self._commits: deque[tuple[int, Callback]] = deque()
        self._syncs: deque[tuple[int, Callback]] = deque()
        self._reads: deque[tuple[int, float, Callback]] = deque()
        self._rooms: deque[Callback] = deque()
        self._awaits_plex = False
        self.reconsider()

    @property
    def position(self) -> Position:
        return self._plex.position

    def has_room(self) -> bool:
        # After the end no intent may be made: the mirrors may have a record that `view` lacks.
        if self._ended or self._host.paused or not self._plex.has_room():
            return False
        return all(outlet.has_room() for outlet in self.mirrors.outlets)

    def when_room(self, callback: Callback) -> None:
        self._rooms.append(callback)
        self.stirred.notify()
        self._release_rooms()

    def space(self) -> Space:
        fullest = Space(*self._plex.space())
        for mirror in self.mirrors.ack_set:
            link = self.mirrors.links.get(mirror.node)
            space = link.space() if link else None
            if space is not None and space.free < fullest.free:
                fullest = space
        return fullest

    def mirrors_lacking(self, capability: str) -> list[str]:
        links = self.mirrors.links
        return [node for node, link in links.items() if not link.connection.knows(capability)]

    def preload(self, data: Buffer, callback: Callback) -> bool:
        slow = [
            link
            for mirror in self.mirrors.ack_set
            if (link := self.mirrors.links.get(mirror.node))
            and not link.connection.has_room_for(data)
        ]

        def arrived(link: MirrorLink) -> None:
            slow.remove(link)
            if not slow and not self._ended:
                callback()

        for each in slow:
            each.preload(data, partial(arrived, each))
        return bool(slow)

    def append(self, record: Record, data: Buffer = b"") -> None:
        if self._closed:
            return
        position = Position(self.epoch, self._plex.position.number + 1)
        body = encode(record)
        if self.mirrors.outlets:
            message = AppendRecord(position, body, self.stable, self._durability is Durability.DISK)
            for outlet in self.mirrors.outlets:
                outlet.forward(message, data)
        try:
            self._plex.append(position, record, body, data)
        except PlexFailure:  # the mirrors may have this number, so it must not be used again
            self.close()

    def when_committed(self, callback: Callback) -> None:
        number = self._plex.position.number
        self._commits.append((number, callback))
        self._seek_commit(number)

    def when_synced(self, callback: Callback) -> None:
        self._syncs.append((self._plex.position.number, callback))
        self.sync_everywhere()
        self._release()

    def when_readable(self, callback: Callback) -> None:
        number, now = self._plex.position.number, self._now()
        self._renew(now + self._lease * RENEW_BELOW)
        self._reads.append((number, now, callback))
        self._seek_commit(number)

    def lease_left(self) -> float:
        if self._ended:
            return 0.0
        now = self._now()
        self._renew(now + self._lease * RENEW_BELOW)
        return max(0.0, rules.read_lease_end(now, self._lease, self.mirrors.ack_set) - now)

    async def load(self, ino: int, first: int, count: int) -> None:
        await self.repairer.load(ino, first, count)

    def oldest_waits(self) -> list[object]:
        """Return an object for each thing that holds calls up, the same for as long as it does."""
        queues = self._commits, self._syncs, self._reads, () if self._host.paused else self._rooms
        absent = [each for each in self.mirrors.ack_set if each.node not in self.mirrors.links]
        return [*(queue[0] for queue in queues if queue), *absent]

    def advance(self) -> None:
        """Take note of an acknowledgement, a lease, a sync or a change of links."""
        if self._ended:
            return
        plex, ack_set = self._plex, self.mirrors.ack_set
        newest = plex.position.number
        committed = rules.committed(newest, plex.synced, ack_set, self._durability)
        self._committed = max(self._committed, committed)
        stable = rules.on_every_disk(plex.synced, ack_set)
        if stable > self.stable:
            self.stable = stable
            plex.allow_checkpoint(rules.may_checkpoint(newest, stable))
            for link in self.mirrors.links.values():
                link.stable_advanced()
        self._release()
        if self._reads:
            self._renew(self._reads[-1][1])
        if self._rooms:
            self._release_rooms()

    def reconsider(self) -> None:
        """Take note of a change of the settings or of the ack set."""
        self._durability = Settings.decode(self._host.service.settings).durability
        if self._commits or self._reads or self._syncs:
            self.sync_everywhere()
        self.advance()

    def sync_everywhere(self) -> None:
        if self._ended:
            return
        number = self._plex.position.number
        for link in self.mirrors.links.values():
            link.ask_sync()
        self._sync_own(number)

    def end(self) -> None:
        """From now on no callback runs, and there is no lease."""
        self._ended = True
        for waiting in (self._commits, self._syncs, self._reads, self._rooms):
            waiting.clear()

    def close(self) -> None:
        """Like `end`, and nothing more is appended: the plex has failed, or may become a mirror."""
        self.end()
        self._closed = True

    def _seek_commit(self, number: int) -> None:
        if number > self._committed and rules.waits_for_own_disk(
            self._durability, self.mirrors.ack_set
        ):
            self._sync_own(number)
        self._release()

    def _sync_own(self, number: int) -> None:
        if number > self._sync_asked and not self._ended:
            self._sync_asked = number
            self._plex.when_synced(self.advance)

    def _renew(self, needed_until: float) -> None:
        for mirror in self.mirrors.ack_set:
            if mirror.lease_end <= needed_until and mirror.node in self.mirrors.links:
                self.mirrors.links[mirror.node].renew()

    def _release(self) -> None:
        if self._ended:
            return
        self.stirred.notify()
        commits, syncs, reads = self._commits, self._syncs, self._reads
        while commits and commits[0][0] <= self._committed:
            commits.popleft()[1]()
        while syncs and syncs[0][0] <= self.stable:
            syncs.popleft()[1]()
        while reads and reads[0][0] <= self._committed:
            called_at = reads[0][1]
            end = rules.read_lease_end(called_at, self._lease, self.mirrors.ack_set)
            if not rules.lease_holds(end, called_at):
                break
            reads.popleft()[2]()

    def _release_rooms(self) -> None:
        if self._ended:
            return
        while self._rooms and self.has_room():
            self._rooms.popleft()()
        if self._rooms and not self._plex.has_room() and not self._awaits_plex:
            self._awaits_plex = True
            self._plex.when_room(self._plex_has_room)
            self.sync_everywhere()  # only what is stable can be checkpointed

    def _plex_has_room(self) -> None:
        self._awaits_plex = False
        self._release_rooms()
