"""Chooses the copy of a service to go on with, by what the disks hold. No I/O."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from msgspec.structs import replace

from fom.model.memory import CopyOnDisk
from fom.model.records import ServiceEntry, holders
from fom.model.service import Service

# A recovered service skips this many epochs, versions and serials. So whatever the lost nodes did
# by themselves, every node and every client takes the recovered record for the newer one.
RECOVERY_MARGIN = 1_000_000


class Choice(NamedTuple):
    entry: ServiceEntry  # the record to put into the store
    text: str  # what that means for the service
    gives_up: tuple[str, ...] = ()  # nodes that may hold a newer copy, which would be overwritten


def ranked(service: Service, copies: Mapping[str, CopyOnDisk]) -> list[str]:
    """Return the nodes with a usable copy, the best first.

    A later epoch begins with every acknowledged change of the earlier ones, so the copy with the
    highest position lacks nothing that another has. Only damage can make an in-sync copy with a
    lower position the better one.
    """
    usable = {node: copy for node, copy in copies.items() if copy.usable}
    has_intact = any(node in service.in_sync and not c.damaged for node, c in usable.items())

    def rank(node: str) -> tuple[object, ...]:
        copy, leads = usable[node], node == service.primary
        is_fit = not (copy.damaged and has_intact)
        return (leads and copy.serving, is_fit, copy.position, leads, node in service.in_sync)

    return sorted(usable, key=rank, reverse=True)


def choose_for_rebuild(
    entry: ServiceEntry, copies: Mapping[str, CopyOnDisk], absent: Collection[str]
) -> Choice:
    """A rebuild never goes on with a copy that is known to be stale; `volume promote` does."""
    service = entry.service
    unknown = [*absent, *(node for node, copy in copies.items() if copy.unreadable)]
    best = next(iter(ranked(service, copies)), None)
    if best is not None and best not in service.plexes:  # or its node would erase it
        service = replace(service, plexes=(*service.plexes, best))
    epoch = max([service.epoch, *(copy.position[0] for copy in copies.values())])
    entry = replace(entry, service=replace(service, epoch=epoch))
    awaited = [node for node in (service.primary, *service.in_sync) if node in unknown]
    if service.primary in unknown:
        return Choice(entry, f"it waits for {service.primary}, which led it")
    if best == service.primary:
        return Choice(entry, f"{best} leads it, as before", tuple(unknown))
    if best is not None and (best in service.in_sync or _is_usable(copies, service.primary)):
        text = f"{best} leads it, since its copy is better than what is left on {service.primary}"
        return Choice(_led_by(entry, best), text, tuple(unknown))
    if awaited:
        return Choice(_led_by(entry, awaited[0]), f"it waits for {awaited[0]}, which was in sync")
    if best is not None:
        step = f"`goldrush volume promote {service.name} {best}`"
        return Choice(entry, f"only an older copy is left, on {best}; {step} serves it")
    if stale := [node for node in holders(service) if node in unknown]:
        return Choice(entry, f"its newest copies are lost; {stale[0]} may have an older one")
    return Choice(entry, "EVERY COPY IS LOST; delete it, and restore it from a backup")


def choose_for_recovery(
    entry: ServiceEntry, copies: Mapping[str, CopyOnDisk], survivors: Collection[str]
) -> Choice:
    old = entry.service
    epoch = max([old.epoch, *(copy.position[0] for copy in copies.values())])
    service = replace(old, epoch=epoch + RECOVERY_MARGIN, version=old.version + RECOVERY_MARGIN)
    entry = ServiceEntry(
        service, entry.serial + RECOVERY_MARGIN, entry.deleted, kept_until_ns=entry.kept_until_ns
    )
    if not copies:
        text = f"EVERY COPY IS LOST (they were on {', '.join(holders(old))}); it will be deleted"
        return Choice(replace(entry, deleted=True, kept_until_ns=0), text)
    if (best := next(iter(ranked(old, copies)), None)) is None:
        best = next(iter(copies))
        service = replace(service, critical=False)  # or it would keep the whole cluster paused
        text = (
            f"NO USABLE COPY IS LEFT; it stays unavailable, so that `goldrush salvage` can be "
            f"tried on {best}"
        )
    elif best in old.in_sync:
        text = (
            f"goes on from the copy on {best}, which was in sync when last heard of; lost is "
            f"whatever the others wrote after losing touch with {best}"
        )
    else:
        text = f"goes on from the copy on {best}, which was OUT OF SYNC; all later changes are lost"
    text += "".join(
        f"; the copy on {node} cannot be read ({copy.unreadable}), may be newer, and is given up"
        for node, copy in copies.items()
        if copy.unreadable and node != best
    )
    service = replace(service, plexes=tuple(node for node in old.plexes if node in survivors))
    return Choice(_led_by(replace(entry, service=service), best), text)


def _is_usable(copies: Mapping[str, CopyOnDisk], node: str) -> bool:
    return node in copies and copies[node].usable


def _led_by(entry: ServiceEntry, node: str) -> ServiceEntry:
    """Mark the next epoch as following a loss, so that clients do not trust what they cached."""
    service = entry.service
    plexes = tuple(dict.fromkeys((*service.plexes, node)))
    service = replace(
        service, primary=node, in_sync=(node,), plexes=plexes, forced_epoch=service.epoch + 1
    )
    return replace(entry, service=service)
