"""Grants or refuses what a primary asks about its own service."""

from msgspec.structs import replace

from fom.master.failover import promote
from fom.master.view import ClusterView, ServiceChange, about
from fom.model.events import Cause, EventKind
from fom.model.records import ServiceEntry
from fom.model.service import AdmitPlex, Ask, DropPlex, Formatted, HandOver, NewEpoch
from fom.peers.heartbeats import Loss
from fom.rpc.message import Refused


def grant(entry: ServiceEntry, asker: str, ask: Ask, view: ClusterView) -> ServiceChange:
    service = entry.service
    if (asker, ask.epoch) != (service.primary, service.epoch):
        raise Refused(f"{service.primary} is the primary of {service.name}, in {service.epoch}")
    match ask:
        case Formatted():
            if not service.blank:
                raise Refused(f"{service.name} has been stored before")
            return ServiceChange(replace(entry, service=replace(service, blank=False)), None)
        case DropPlex():
            return _drop(entry, ask, view)
        case AdmitPlex():
            return _admit(entry, ask, view)
        case NewEpoch():
            why = f"the primary {asker} began again: {ask.reason}"
            return promote(entry, asker, Loss(Cause.RESTART, why, view.now), why, view)
        case HandOver():
            if ask.node == asker or ask.node not in service.in_sync or ask.node not in view.nodes:
                raise Refused(f"{ask.node} has no other copy of {service.name} in sync")
            why = f"the primary {asker} gave way: {ask.reason}"
            return promote(entry, ask.node, Loss(Cause.REBOOT, why, view.now), why, view)
    raise AssertionError(ask)


def _drop(entry: ServiceEntry, ask: DropPlex, view: ClusterView) -> ServiceChange:
    service = entry.service
    if ask.node == service.primary:
        raise Refused("a primary cannot go on without itself")
    if ask.node not in service.in_sync:
        return ServiceChange(entry, None)
    text = f"{service.primary} goes on without {ask.node}: {ask.reason}"
    loss = view.loss(service, ask.node)
    cause = loss.cause if loss else None
    if loss is None and (sickness := view.nodes[ask.node].sickness) is not None:
        text = f"{service.primary} goes on without {ask.node}: it is sick ({sickness.reason})"
        cause = sickness.cause
    if loss is None and view.nodes[ask.node].is_leaving:
        cause = Cause.PLANNED  # the primary heard it go before the master did
    service = replace(service, in_sync=tuple(n for n in service.in_sync if n != ask.node))
    waited = ask.waited if ask.node in service.plexes else None
    event = about(service, EventKind.OUT_OF_SYNC, text, ask.node, cause, seconds=waited)
    return ServiceChange(replace(entry, service=service), event)


def _admit(entry: ServiceEntry, ask: AdmitPlex, view: ClusterView) -> ServiceChange:
    service = entry.service
    if ask.version != service.version:
        raise Refused(f"the record of {service.name} has changed since version {ask.version}")
    if ask.node not in service.plexes:
        raise Refused(f"{ask.node} should hold no copy of {service.name}")
    if ask.node in service.in_sync:
        return ServiceChange(entry, None)
    # The request may have crossed the news of the eviction. A sick primary needs any mirror.
    sick = {name for name, node in view.nodes.items() if node.sickness is not None}
    if ask.node in sick and service.primary not in sick:
        raise Refused(f"{ask.node} is sick, and is kept out")
    deposed = None if service.deposed == ask.node else service.deposed
    service = replace(service, in_sync=(*service.in_sync, ask.node), deposed=deposed)
    event = about(service, EventKind.IN_SYNC, f"the copy on {ask.node} has caught up", ask.node)
    return ServiceChange(replace(entry, service=service), event)
