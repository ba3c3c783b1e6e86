"""Turns the cluster's events into accounts. No I/O."""

from collections.abc import Collection, Iterator, Mapping

from msgspec.structs import replace

from fom.ledger import outages
from fom.ledger.clock import Witness, elapsed
from fom.ledger.records import Absence, Account, Book, ClockReading, Lag, Tally
from fom.model.events import Cause, Event, EventKind
from fom.model.records import ServiceEntry

# Outages that are kept one by one, of all services and of each; the counters forget none.
KEPT_IN_ALL, MIN_KEPT, MAX_KEPT = 4096, 4, 256

_DATA_GONE = (Cause.DISK, Cause.LOST_DATA)


class Ledger:
    """An account skips events that it shows already, so it may be saved before the book."""

    def __init__(self, book: Book, accounts: dict[str, Account]) -> None:
        self.book = book
        self.accounts = accounts  # by service id
        self.unsaved: dict[str, None] = {}

    def advance(self, reading: ClockReading, witness: Witness | None = None) -> None:
        book = self.book
        seconds = elapsed(book.reading, reading, witness)
        book.now += seconds
        if reading.term == book.reading.term:
            book.nodes.seconds_up += seconds * len(book.up)
        if seconds or reading.clock != book.reading.clock or not book.reading.wall_ns:
            book.reading = reading
        else:
            book.reading = replace(book.reading, term=reading.term)

    def apply(self, event: Event, witness: Witness | None = None) -> None:
        book, before = self.book, self.book.now
        clock = book.reading.clock if event.term == book.reading.term else ""
        if event.kind is EventKind.MASTER:
            clock = clock_of(event.node, event.boot_id)
        self.advance(ClockReading(clock, event.term, event.steady, event.time_ns), witness)
        book.applied = event.number
        match event.kind:
            case EventKind.MASTER:
                book.term_began, book.dark_since = book.now, before
                book.blackout = (event.seconds or 0.0) < book.now - before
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
        """Agree with the records, which must be as of the last event. Not all changes have one."""
        book = self.book
        live = {key: entry for key, entry in entries.items() if not entry.deleted}
        for key in [key for key in self.accounts if key not in live]:
            self._close_account(key)
        for key, entry in live.items():
            if key not in self.accounts:
                self._open_account(key, entry.service.name)
            elif (left := self.accounts[key].open) and not left.by_pause and entry.outage is None:
                outages.resume(self.accounts[key], book)
                self._changed(key)
        if book.paused and not paused:
            self._unpause()
        book.up = [node for node in book.up if node in members]
        for node in [node for node in book.absences if node not in members]:
            book.absences[node].removed = book.absences[node].until is None
            self._review(node)
            del book.absences[node]

    def _enter(self, account: Account, event: Event) -> bool:
        book, node = self.book, event.node
        match event.kind:
            case EventKind.FAILOVER | EventKind.UNAVAILABLE:
                outages.lose_primary(account, book, event)
            case EventKind.RESUMED:
                outages.resume(account, book)
            case EventKind.OUT_OF_SYNC:
                outages.lose_mirror(account, book, event)
                account.lags[node] = Lag(book.now, empty=event.cause in _DATA_GONE)
            case EventKind.PLACED | EventKind.CHANGED if node:
                account.lags[node] = Lag(book.now, empty=True)
            case EventKind.IN_SYNC if node in account.lags:
                lag, absence = account.lags.pop(node), book.absences.get(node)
                took = Tally(1, book.now - max(lag.since, (absence and absence.until) or 0.0))
                if lag.empty:
                    account.rebuilds += took
                else:
                    account.catch_ups += took
            case _:
                return False
        return True

    def _count_disk(self, event: Event) -> None:
        """Once for each node, however many plexes the disk held."""
        sick = self.book.sick
        if event.cause in _DATA_GONE and event.kind is not EventKind.RESUMED:
            if event.node not in sick:
                sick.append(event.node)
                self.book.nodes.disk_failures += 1
        elif event.kind is EventKind.IN_SYNC and event.node in sick:
            sick.remove(event.node)

    def _node_down(self, event: Event) -> None:
        book, node = self.book, event.node
        since = book.now - outages.lead_time(event)
        if book.blackout and since <= book.term_began:  # this master has never heard it
            book.absences[node] = Absence(book.dark_since, None)
        else:
            book.absences[node] = Absence(since, event.cause)
        if node in book.up:
            book.up.remove(node)
        book.nodes.failures += event.cause is not Cause.PLANNED
        self._review(node)

    def _node_up(self, event: Event) -> None:
        book, node = self.book, event.node
        if node not in book.up:
            book.up.append(node)
        if event.cause is None:
            return
        absence = book.absences.get(node)
        if absence is None or absence.until is not None:
            seen = absence is not None and (absence.until or 0.0) >= book.term_began
            roll_call = book.now - book.term_began < outages.ROLL_CALL and not seen
            since = book.dark_since if roll_call else book.now
            absence = book.absences[node] = Absence(since, None)
            book.nodes.failures += 1
        absence.until, absence.back, absence.clean = book.now, event.cause, event.clean
        if absence.clean and absence.lost in (None, Cause.RESET):
            book.nodes.failures -= 1  # it only looked like one
        elif absence.lost is not Cause.PLANNED:
            book.nodes.repairs += Tally(1, book.now - absence.since)
        # A second machine's reboot shows that the first one's was the power.
        for other, away in book.absences.items():
            if other == node or event.cause is away.back is Cause.REBOOT:
                self._review(other)

    def _review(self, node: str) -> None:
        for key, account in self._behind():
            if outages.review(account, self.book, node):
                self._changed(key)

    def _pause(self, event: Event) -> None:
        """Every service stops, for the same cause as the one that was lost."""
        self.book.paused = True
        stranded = [each.open for each in self.accounts.values() if each.open]
        if culprit := max(stranded, key=lambda o: (not o.failover, o.began), default=None):
            event = replace(event, node=culprit.node, cause=culprit.seen)
        for key, account in self._behind():
            if account.open is None:
                outage = outages.begin(account, self.book, replace(event, node=""), 0.0)
                outage.node, outage.by_pause = event.node, True
                if culprit is not None:
                    outage.blame, outage.absence = culprit.blame, culprit.absence
                self._changed(key)

    def _unpause(self) -> None:
        self.book.paused = False
        for key, account in self._behind():
            if account.open is not None and account.open.by_pause:
                outages.resume(account, self.book)
                self._changed(key)

    def _behind(self) -> Iterator[tuple[str, Account]]:
        """The accounts that were not saved with the present event or a later one."""
        return ((key, a) for key, a in self.accounts.items() if a.applied <= self.book.applied)

    def _open_account(self, key: str, name: str) -> None:
        self.accounts[key] = Account(name, self.book.now)
        self._changed(key)

    def _close_account(self, key: str) -> None:
        if self.accounts.pop(key, None) is not None:
            self.unsaved[key] = None

    def _changed(self, key: str) -> None:
        keep = min(MAX_KEPT, max(MIN_KEPT, KEPT_IN_ALL // len(self.accounts)))
        outages.trim(self.accounts[key], keep)
        self.unsaved[key] = None


def clock_of(node: str, boot_id: str) -> str:
    return f"{node}/{boot_id}"
