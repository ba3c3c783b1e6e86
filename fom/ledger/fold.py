"""Turns the cluster's events into accounts. No I/O."""

from collections.abc import Collection, Iterator, Mapping

from msgspec.structs import replace

from fom.ledger import outages
from fom.ledger.clock import MasterSighting, elapsed
from fom.ledger.records import Absence, Account, ClockReading, ClusterAccount, Lag, Tally
from fom.model.events import Cause, Event, EventKind
from fom.model.records import ServiceEntry

# Outages that are kept one by one, of all services and of each; the counters forget none.
KEPT_IN_ALL, MIN_KEPT, MAX_KEPT = 4096, 4, 256

_DATA_GONE = (Cause.DISK, Cause.LOST_DATA)


class Ledger:
    """All the accounts, and the cluster-wide part (`ClusterAccount`).

    Invariant: no event is counted twice. Each account remembers the last event that it includes and
    skips earlier ones, so accounts may be saved before the cluster's.
    """

    def __init__(self, cluster: ClusterAccount, accounts: dict[str, Account]) -> None:
        self.cluster = cluster
        self.accounts = accounts  # by service id
        self.unsaved: dict[str, None] = {}

    def advance(self, reading: ClockReading, sighting: MasterSighting | None = None) -> None:
        cluster = self.cluster
        seconds = elapsed(cluster.reading, reading, sighting)
        cluster.now += seconds
        if reading.term == cluster.reading.term:
            cluster.nodes.seconds_up += seconds * len(cluster.up)
        if seconds or reading.clock != cluster.reading.clock or not cluster.reading.wall_ns:
            cluster.reading = reading
        else:
            cluster.reading = replace(cluster.reading, term=reading.term)

    def apply(self, event: Event, sighting: MasterSighting | None = None) -> None:
        cluster, before = self.cluster, self.cluster.now
        clock = cluster.reading.clock if event.term == cluster.reading.term else ""
        if event.kind is EventKind.MASTER:
            clock = clock_of(event.node, event.boot_id)
        self.advance(ClockReading(clock, event.term, event.steady, event.time_ns), sighting)
        cluster.applied = event.number
        match event.kind:
            case EventKind.MASTER:
                cluster.term_began, cluster.dark_since = cluster.now, before
                cluster.blackout = (event.seconds or 0.0) < cluster.now - before
            case EventKind.NODE_DOWN:
                self._node_down(event)
            case EventKind.NODE_UP:
                self._node_up(event)
            case EventKind.PAUSED:
                self._pause(event)
            case EventKind.UNPAUSED:
                self._unpause()
            case EventKind.CREATED if event.service_id not in self.accounts:
                self._open_account(event.service_id, event.service)
            case EventKind.DELETED:
                self._close_account(event.service_id)
            case _ if (account := self.accounts.get(event.service_id)) is not None:
                self._count_disk(event)
                if account.applied < event.number and self._enter(account, event):
                    self._changed(event.service_id)

    def reconcile(
        self, entries: Mapping[str, ServiceEntry], members: Collection[str], paused: bool
    ) -> None:
        """Make the accounts agree with the records, since not every change has an event.

        The records must be as of the last event that was applied.
        """
        cluster = self.cluster
        live = {key: entry for key, entry in entries.items() if not entry.deleted}
        for key in [key for key in self.accounts if key not in live]:
            self._close_account(key)
        for key, entry in live.items():
            if key not in self.accounts:
                self._open_account(key, entry.service.name)
            elif (left := self.accounts[key].open) and not left.by_pause and not _is_out(entry):
                outages.resume(self.accounts[key], cluster)
                self._changed(key)
        if cluster.paused and not paused:
            self._unpause()
        cluster.up = [node for node in cluster.up if node in members]
        for node in [node for node in cluster.absences if node not in members]:
            cluster.absences[node].removed = cluster.absences[node].until is None
            self._review(node)
            del cluster.absences[node]

    def _enter(self, account: Account, event: Event) -> bool:
        cluster, node = self.cluster, event.node
        match event.kind:
            case EventKind.FAILOVER | EventKind.UNAVAILABLE:
                outages.lose_primary(account, cluster, event)
            case EventKind.RESUMED:
                outages.resume(account, cluster, event.steps.get("reporting", 0) * event.stall)
            case EventKind.NOTE if event.stall:
                outages.add_client_wait(account, cluster, event)
            case EventKind.OUT_OF_SYNC:
                outages.lose_mirror(account, cluster, event)
                account.lags[node] = Lag(cluster.now, empty=event.cause in _DATA_GONE)
            case EventKind.PLACED | EventKind.CHANGED if node:
                account.lags[node] = Lag(cluster.now, empty=True)
            case EventKind.IN_SYNC if node in account.lags:
                lag, absence = account.lags.pop(node), cluster.absences.get(node)
                took = Tally(1, cluster.now - max(lag.since, (absence and absence.until) or 0.0))
                if lag.empty:
                    account.rebuilds += took
                else:
                    account.catch_ups += took
            case _:
                return False
        return True

    def _count_disk(self, event: Event) -> None:
        """Count a disk failure once for each node, however many plexes the disk held."""
        sick = self.cluster.sick
        if event.cause in _DATA_GONE and event.kind is not EventKind.RESUMED and not event.stall:
            if event.node not in sick:
                sick.append(event.node)
                self.cluster.nodes.disk_failures += 1
        elif event.kind is EventKind.IN_SYNC and event.node in sick:
            sick.remove(event.node)

    def _node_down(self, event: Event) -> None:
        cluster, node = self.cluster, event.node
        since = cluster.now - outages.lead_time(event)
        if cluster.blackout and since <= cluster.term_began:  # this master has never heard it
            cluster.absences[node] = Absence(cluster.dark_since, None)
        else:
            cluster.absences[node] = Absence(since, event.cause)
        if node in cluster.up:
            cluster.up.remove(node)
        cluster.nodes.failures += event.cause is not Cause.PLANNED
        self._review(node)

    def _node_up(self, event: Event) -> None:
        cluster, node = self.cluster, event.node
        if node not in cluster.up:
            cluster.up.append(node)
        if event.cause is None:
            return
        absence = cluster.absences.get(node)
        if absence is None or absence.until is not None:
            seen = absence is not None and (absence.until or 0.0) >= cluster.term_began
            first_report = (
                cluster.now - cluster.term_began < outages.FIRST_REPORT_SECONDS and not seen
            )
            since = cluster.dark_since if first_report else cluster.now
            absence = cluster.absences[node] = Absence(since, None)
            cluster.nodes.failures += 1
        absence.until, absence.back, absence.clean = cluster.now, event.cause, event.clean
        if absence.clean and absence.lost in (None, Cause.RESET):
            cluster.nodes.failures -= 1  # it only looked like one
        elif absence.lost is not Cause.PLANNED:
            cluster.nodes.repairs += Tally(1, cluster.now - absence.since)
        # A second machine's reboot shows that the first one's was the power.
        for other, away in cluster.absences.items():
            if other == node or event.cause is away.back is Cause.REBOOT:
                self._review(other)

    def _review(self, node: str) -> None:
        for key, account in self._behind():
            if outages.review(account, self.cluster, node):
                self._changed(key)

    def _pause(self, event: Event) -> None:
        """Every service stops, for the same cause as the one that was lost."""
        self.cluster.paused = True
        stranded = [each.open for each in self.accounts.values() if each.open]
        if culprit := max(stranded, key=lambda o: (not o.failover, o.began), default=None):
            event = replace(event, node=culprit.node, cause=culprit.seen)
        for key, account in self._behind():
            if account.open is None:
                outage = outages.begin(account, self.cluster, replace(event, node=""), 0.0)
                outage.node, outage.by_pause = event.node, True
                if culprit is not None:
                    outage.blame, outage.absence = culprit.blame, culprit.absence
                self._changed(key)

    def _unpause(self) -> None:
        self.cluster.paused = False
        for key, account in self._behind():
            if account.open is not None and account.open.by_pause:
                outages.resume(account, self.cluster)
                self._changed(key)

    def _behind(self) -> Iterator[tuple[str, Account]]:
        """The accounts that were not saved with the present event or a later one."""
        return ((key, a) for key, a in self.accounts.items() if a.applied <= self.cluster.applied)

    def _open_account(self, key: str, name: str) -> None:
        self.accounts[key] = Account(name, self.cluster.now)
        self._changed(key)

    def _close_account(self, key: str) -> None:
        if self.accounts.pop(key, None) is not None:
            self.unsaved[key] = None

    def _changed(self, key: str) -> None:
        keep = min(MAX_KEPT, max(MIN_KEPT, KEPT_IN_ALL // len(self.accounts)))
        outages.trim(self.accounts[key], keep)
        self.unsaved[key] = None


def _is_out(entry: ServiceEntry) -> bool:
    return entry.outage is not None or (entry.stall is not None and entry.stall.is_open)


def clock_of(node: str, boot_id: str) -> str:
    return f"{node}/{boot_id}"
