"""Keeps each service at its number of plexes. A plex is removed only once another replaces it."""

from collections.abc import Iterable

from msgspec.structs import replace

from fom.master.placement import candidates, is_unfit, place_mirror, zone_clashes
from fom.master.view import ClusterView, Load, ServiceChange, about
from fom.model.events import Cause, EventKind
from fom.model.records import ServiceEntry

# Balancing waits until every node has been up for this share of `timings.remirror`,
# so that a flapping cable moves nothing back and forth.
STEADY_SHARE = 0.5


def decide_copies(entry: ServiceEntry, view: ClusterView, load: Load) -> ServiceChange | None:
    service = entry.service
    if not view.is_current(service, service.primary):
        return None
    unwanted = {node: why for node in service.plexes if (why := _why_unwanted(entry, node, view))}
    if len(service.plexes) == service.copies and not unwanted:
        return None
    staying = [node for node in service.plexes if node not in unwanted]
    if gone := [node for node in unwanted if node not in view.nodes]:
        return _remove(entry, gone, unwanted)
    if len(staying) >= service.copies:
        return _trim(entry, staying, unwanted, view, load)
    ruled_out = (*service.plexes, *service.in_sync, *view.too_old_for(service))
    node = place_mirror(view, load, service.primary, staying, ruled_out)
    if node is None and entry.retiring:
        text = f"no node can take over the copy on {' and '.join(entry.retiring)}, so it stays"
        return ServiceChange(replace(entry, retiring=()), about(service, EventKind.PLACED, text))
    if node is None:
        return None
    why = "; ".join(unwanted.values()) or f"it should have {service.copies} copies"
    service = replace(service, plexes=(*service.plexes, node))
    event = about(service, EventKind.PLACED, f"{why}; a new copy goes on {node}", node)
    return ServiceChange(replace(entry, service=service), event)


def _why_unwanted(entry: ServiceEntry, node: str, view: ClusterView) -> str:
    if node not in view.nodes:
        return f"{node} has left the cluster"
    if node in entry.retiring:
        return f"the copy on {node} is being moved"
    if view.nodes[node].sickness is not None:
        return f"{node} is sick"
    if view.nodes[node].draining:
        return f"{node} is being drained"
    if node in view.too_old_for(entry.service):
        return f"{node} runs a release that is too old for it, and needs an upgrade"
    loss = view.loss(entry.service, node)
    if loss is None or loss.cause is Cause.LOST_DATA:  # that one is being copied already
        return ""
    if view.now - loss.noticed_at < view.timings.remirror:
        return ""
    return f"{node} has been out of service for over {view.timings.remirror:g} s"


def _trim(
    entry: ServiceEntry, staying: list[str], unwanted: dict[str, str], view: ClusterView, load: Load
) -> ServiceChange | None:
    service = entry.service
    ready = [node for node in staying if view.is_current(service, node)]
    if len(ready) < service.copies or entry.wanted in staying:
        return None
    keep: list[str] = []
    while len(keep) < service.copies:
        best = min(
            (node for node in ready if node not in keep),
            key=lambda n: (n != service.primary, zone_clashes(view, n, keep), load.plexes[n]),
        )
        keep.append(best)
    if service.primary not in keep:
        return ServiceChange(replace(entry, wanted=keep[0]), None)
    return _remove(entry, [node for node in service.plexes if node not in keep], unwanted)


def _remove(entry: ServiceEntry, nodes: list[str], unwanted: dict[str, str]) -> ServiceChange:
    service = entry.service
    service = replace(service, plexes=tuple(node for node in service.plexes if node not in nodes))
    why = "; ".join(unwanted.values()) or f"it should have {service.copies} copies"
    text = f"{why}; the copy on {' and '.join(nodes)} is given up"
    retiring = tuple(node for node in entry.retiring if node not in nodes)
    return ServiceChange(
        replace(entry, service=service, retiring=retiring),
        about(service, EventKind.PLACED, text, nodes[0]),
    )


def is_at_rest(entry: ServiceEntry, view: ClusterView) -> bool:
    service = entry.service
    return (
        not (entry.wanted or entry.retiring or entry.outage)
        and len(service.plexes) == len(service.in_sync) == service.copies
        and all(view.is_current(service, node) for node in service.plexes)
    )


def steady_in(view: ClusterView) -> float:
    """Return the seconds until every node has been up for long enough to balance the load."""
    steady_for = min(node.steady_for for node in view.nodes.values())
    return STEADY_SHARE * view.timings.remirror - steady_for


def balance(entries: Iterable[ServiceEntry], view: ClusterView, load: Load) -> ServiceChange | None:
    """Take one step towards an even load. Every step makes it more even, so balancing ends."""
    movable = [entry for entry in entries if not entry.pinned]
    for entry in movable:
        service = entry.service
        for node in service.plexes:
            gap = load.primaries[service.primary] - load.primaries[node]
            if gap >= 2 and view.nodes[node].settled:
                text = f"{service.primary} leads {gap} more than {node}, so the primary moves there"
                event = about(service, EventKind.PLACED, text, node)
                return ServiceChange(replace(entry, wanted=node), event)
    roomy = [node.member.name for node in candidates(view) if not is_unfit(node)]
    for target in sorted(roomy, key=lambda node: load.plexes[node]):
        for entry in sorted(movable, key=lambda e: load.pairs[e.service.primary, target]):
            if target not in entry.service.plexes and (move := _shift(entry, target, view, load)):
                return move
    return None


def _shift(entry: ServiceEntry, target: str, view: ClusterView, load: Load) -> ServiceChange | None:
    service = entry.service
    source = max(service.plexes, key=lambda node: (load.plexes[node], node != service.primary))
    others = [node for node in service.plexes if node != source]
    gap = load.plexes[source] - load.plexes[target]
    if target in view.too_old_for(service):
        return None
    if gap < 2 or zone_clashes(view, target, others) > zone_clashes(view, source, others):
        return None
    service = replace(service, plexes=(*service.plexes, target))
    text = f"{source} holds {gap} more copies than {target}, so this one moves there"
    return ServiceChange(
        replace(entry, service=service, retiring=(source,)),
        about(service, EventKind.PLACED, text, target),
    )
