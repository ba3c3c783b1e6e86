"""The ledger as operators read it, and the corrections that they make."""

import heapq
from collections.abc import Mapping

import msgspec

from fom.ledger.fold import Ledger
from fom.ledger.records import Blame, LedgerOutage, NodeHistory, Sums, Tally
from fom.model.records import ServiceEntry
from fom.rpc.message import Refused

MAX_LINES = 16_384
MAX_NOTE = 200


class Balance(msgspec.Struct, frozen=True):
    service_id: str
    name: str
    copies: int
    total: float  # seconds in service
    outages: int  # ever
    sums: Sums


class Line(msgspec.Struct, frozen=True):
    service_id: str
    name: str
    outage: LedgerOutage


class Statement(msgspec.Struct, frozen=True):
    now: float  # on the ledger's clock
    balances: tuple[Balance, ...]
    lines: tuple[Line, ...]  # the latest outages, oldest first
    nodes: NodeHistory
    catch_ups: Tally
    rebuilds: Tally


class Correction(msgspec.Struct, frozen=True):
    """None leaves a value as it is. Making one twice is the same as making it once."""

    name: str
    number: int
    blame: Blame | None = None
    waiting: float | None = None
    deferred: float | None = None
    note: str | None = None

    def in_words(self) -> str:
        values = {
            "cause": self.blame and self.blame.value,
            "seconds waiting": self.waiting,
            "seconds deferred": self.deferred,
            "note": self.note,
        }
        changes = [f"{name} to {value!r}" for name, value in values.items() if value is not None]
        return f"an operator corrected outage {self.number}: {', '.join(changes)}"


def make_statement(
    ledger: Ledger, entries: Mapping[str, ServiceEntry], now: float, name: str | None, limit: int
) -> Statement:
    """Make the statement of the service with that name, or of all services."""
    keys = list(ledger.accounts) if name is None else [_key_of(ledger, name)]
    accounts = {key: ledger.accounts[key] for key in keys if key in entries}
    balances = tuple(
        Balance(
            key,
            account.name,
            entries[key].service.copies,
            max(0.0, now - account.born),
            account.outages[-1].number if account.outages else 0,
            account.sums(now),
        )
        for key, account in accounts.items()
    )
    lines = (Line(key, each.name, one) for key, each in accounts.items() for one in each.outages)
    latest = heapq.nlargest(min(limit, MAX_LINES), lines, key=lambda line: line.outage.began)
    return Statement(
        now,
        balances,
        tuple(reversed(latest)),
        ledger.cluster.nodes,
        sum((account.catch_ups for account in accounts.values()), Tally()),
        sum((account.rebuilds for account in accounts.values()), Tally()),
    )


def correct(ledger: Ledger, change: Correction) -> None:
    key = _key_of(ledger, change.name)
    outage = next((o for o in ledger.accounts[key].outages if o.number == change.number), None)
    if outage is None:
        raise Refused(
            f"the ledger keeps no outage {change.number} of {change.name}; "
            f"`goldrush availability --volume {change.name}` lists those that it has"
        )
    waiting = outage.waiting if change.waiting is None else change.waiting
    deferred = outage.deferred if change.deferred is None else change.deferred
    seconds = outage.seconds(ledger.cluster.now)
    # Lengths are shown to a hundredth of a second, and the whole of one may be marked.
    if not (waiting >= 0 and deferred >= 0 and waiting + deferred <= seconds + 0.005):
        raise Refused(
            f"outage {change.number} of {change.name} lasted {seconds:.2f} s, so {waiting:g} s of "
            f"waiting and {deferred:g} s deferred do not fit in it; mark less"
        )
    if change.note is not None and len(change.note) > MAX_NOTE:
        raise Refused(f"the note has {len(change.note)} characters; give at most {MAX_NOTE}")
    outage.waiting, outage.deferred = waiting, deferred
    outage.note = outage.note if change.note is None else change.note
    if change.blame is not None:
        outage.blame, outage.corrected = change.blame, True
    ledger.unsaved[key] = None


def _key_of(ledger: Ledger, name: str) -> str:
    for key, account in ledger.accounts.items():
        if account.name == name:
            return key
    raise Refused(f"nothing is called {name[:100]!r}; `goldrush status` lists what there is")
