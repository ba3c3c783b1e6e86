"""A node's copy of all the records, which it passes on to whoever follows it."""

from collections.abc import Callable

from fom.config import Config
from fom.model.memory import has_forgotten, inherit, with_lasting
from fom.model.records import ClusterRecord, ServiceEntry, Viability
from fom.protocol.messages import Update
from fom.rpc.connection import Connection

# Keeps one update far below the largest frame.
ENTRIES_PER_UPDATE = 100


class RecordCache:
    """A node's copy in memory of every record.

    Invariant: each record only ever moves to a newer version. So updates may come from any node,
    and in any order.
    """

    def __init__(self, config: Config, cluster: ClusterRecord) -> None:
        self.entries: dict[str, ServiceEntry] = {}
        self.cluster = cluster
        self.members = cluster.members(config.members)
        self.viability = Viability()
        self.informed = False  # it has had all the records since this node started
        self.remembers_more = False  # the last cluster record that it heard lacks some of its own
        self._config = config
        self._observers: list[Callable[[Update], None]] = []
        self._followers: list[Connection] = []

    def observe(self, observer: Callable[[Update], None]) -> None:
        """Have `observer` called with whatever is new, after each merge."""
        self._observers.append(observer)

    def named(self, name: str) -> ServiceEntry | None:
        live = (entry for entry in self.entries.values() if not entry.deleted)
        return next((entry for entry in live if entry.service.name == name), None)

    def add_follower(self, connection: Connection) -> None:
        self.remove_follower(connection)
        self._followers.append(connection)
        entries = tuple(self.entries.values())
        _send([connection], Update(entries, self.cluster, self.viability, self.informed))

    def remove_follower(self, connection: Connection) -> None:
        if connection in self._followers:
            self._followers.remove(connection)

    def merge(self, update: Update) -> None:
        news = Update(tuple(entry for entry in update.entries if self._is_new(entry)))
        self.entries |= {entry.service.id: entry for entry in news.entries}
        if update.cluster is not None and (cluster := self._merged(update.cluster)) is not None:
            self.cluster = news.cluster = cluster
            self.members = self.cluster.members(self._config.members)
        if update.viability is not None and update.viability.stamp > self.viability.stamp:
            self.viability = news.viability = update.viability
        if update.complete and not self.informed:
            self.informed = news.complete = True
        if news != Update():
            _send(self._followers, news)
            for observer in self._observers:
                observer(news)

    def _merged(self, heard: ClusterRecord) -> ClusterRecord | None:
        """Return the cluster record to go on with, or None if nothing has changed."""
        own, remembered_more = self.cluster, self.remembers_more
        self.remembers_more = inherit(heard, own) is not heard
        if heard.stamp > own.stamp and not has_forgotten(heard, own):
            return with_lasting(heard, own)
        merged = with_lasting(own, heard)
        # Observers are also told when there is something new to report to the master.
        return merged if merged is not own or self.remembers_more > remembered_more else None

    def _is_new(self, entry: ServiceEntry) -> bool:
        known = self.entries.get(entry.service.id)
        return known is None or entry.serial > known.serial


def _send(followers: list[Connection], update: Update) -> None:
    starts = range(0, len(update.entries) or 1, ENTRIES_PER_UPDATE)
    parts = [Update(update.entries[start : start + ENTRIES_PER_UPDATE]) for start in starts]
    parts[0].cluster, parts[0].viability = update.cluster, update.viability
    parts[-1].complete = update.complete
    for connection in followers:
        for part in parts:
            connection.send(part)
