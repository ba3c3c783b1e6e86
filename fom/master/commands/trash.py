"""Deletes services, and keeps their plexes for a while so that a deletion can be undone."""

import math

from msgspec.structs import replace

from fom.master.transaction import Transaction
from fom.master.view import ServiceChange, about
from fom.model.events import EventKind
from fom.model.orders import Delete, Erase, Undelete
from fom.model.records import ServiceEntry, holders, is_short_of_space
from fom.rpc.message import Refused

MAX_KEPT = 256
MAX_KEEP_SECONDS = 365 * 86400


def delete(txn: Transaction, order: Delete) -> None:
    entry = txn.named(order.name)
    if order.service_id not in ("", entry.service.id):
        raise Refused(f"{order.name} has been made anew meanwhile; run the command again")
    if not 0 <= order.keep_seconds <= MAX_KEEP_SECONDS:
        raise Refused("a deleted service can be kept for at most a year")
    text, kept_until_ns = "an operator deleted it", 0
    if order.keep_seconds:
        text += f"; its copies are kept for up to {order.keep_seconds / 3600:g} h"
        kept_until_ns = txn.view.wall_ns + int(order.keep_seconds * 1e9)
    entry = replace(entry, deleted=True, outage=None, kept_until_ns=kept_until_ns)
    txn.apply(ServiceChange(entry, about(entry.service, EventKind.DELETED, text)))


def undelete(txn: Transaction, order: Undelete) -> None:
    """The plexes were only stopped, so those that were in sync still are."""
    entry = _kept(txn, order.service_id)
    old = entry.service
    txn.check_new_name(order.name)
    service = replace(old, name=order.name, epoch=old.epoch + 1, deposed=None)
    text = "an operator undeleted it" + (f", as {old.name}" if old.name != order.name else "")
    entry = replace(entry, service=service, deleted=False, kept_until_ns=0)
    txn.apply(ServiceChange(entry, about(service, EventKind.CREATED, text, service.primary)))


def erase(txn: Transaction, order: Erase) -> None:
    _give_up(txn, _kept(txn, order.service_id), "an operator asked for it")


def expire(txn: Transaction) -> float:
    """Give up one deleted service if it is due. Returns the seconds until the next is."""
    kept = [entry for entry in txn.deleted.values() if entry.kept_until_ns]
    kept.sort(key=lambda entry: entry.kept_until_ns)
    for entry in kept:
        if not txn.is_full and (why := _why_due(txn, entry, len(kept))):
            _give_up(txn, entry, why)
            return 0.0
    return max(0.0, (kept[0].kept_until_ns - txn.view.wall_ns) / 1e9) if kept else math.inf


def _why_due(txn: Transaction, entry: ServiceEntry, count: int) -> str:
    if entry.kept_until_ns <= txn.view.wall_ns:
        return "the time for which it was kept is over"
    if not any(name in txn.view.nodes for name in holders(entry.service)):
        return "its nodes have left the cluster"
    if count > MAX_KEPT:
        return f"only {MAX_KEPT} deleted services are kept"
    for name in holders(entry.service):
        report = txn.view.nodes[name].report if name in txn.view.nodes else None
        if report is None:
            continue
        disk = next((each for each in report.disks if entry.service.id in each.plexes), None)
        if not is_short_of_space((disk or report).total_bytes, (disk or report).free_bytes):
            continue
        # While the node is erasing another one, that may yet make enough room.
        held = map(txn.deleted.get, disk.plexes if disk else (*report.plexes, *report.idle_folders))
        if not any(other is not None and not other.kept_until_ns for other in held):
            return f"{name} needs the space"
    return ""


def _give_up(txn: Transaction, entry: ServiceEntry, why: str) -> None:
    event = about(entry.service, EventKind.NOTE, f"its copies are erased, since {why}")
    txn.apply(ServiceChange(replace(entry, kept_until_ns=0), event))


def _kept(txn: Transaction, service_id: str) -> ServiceEntry:
    entry = txn.deleted.get(service_id)
    if entry is None or not entry.kept_until_ns:
        raise Refused("its copies are no longer kept; `goldrush events` says why")
    return entry
