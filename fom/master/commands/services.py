"""Carries out operators' commands about services, or says why not."""

import re

from msgspec.structs import replace

from fom.master import placement
from fom.master.failover import promote
from fom.master.transaction import Transaction
from fom.master.view import ClusterView, NodeView, ServiceChange, about
from fom.model.events import Cause, EventKind
from fom.model.orders import Configure, CreateService, ForcePromote, Move, Restore
from fom.model.records import ServiceEntry
from fom.model.service import Condition, Service
from fom.peers.heartbeats import Loss
from fom.rpc.message import Refused

MAX_COPIES = 3
MAX_SETTINGS_BYTES = 4096
# A restored record skips this many epochs and versions: the last few may never have been saved.
RESTORE_MARGIN = 1000


def create(txn: Transaction, order: CreateService) -> None:
    txn.check_new_name(order.name)
    if not re.fullmatch(r"[0-9a-f]{16}", order.id) or order.id in txn.live | txn.deleted:
        raise Refused(f"the id of {order.name} is not a new one; run the command again")
    _check_no_orphans(txn)
    _check_settings(order.settings)
    _check_copies(order.copies, txn.view)
    view, load = txn.view, txn.load
    primary = placement.place_primary(view, load)
    if primary is None:
        raise Refused(f"no node can take {order.name} now; start or undrain one")
    plexes = [primary]
    while len(plexes) < order.copies:
        if (mirror := placement.place_mirror(view, load, primary, plexes, plexes)) is None:
            break  # the rest are placed when their nodes are back
        plexes.append(mirror)
    service = Service(
        id=order.id,
        number=txn.cluster.next_number,
        name=order.name,
        kind=order.kind,
        settings=order.settings,
        copies=order.copies,
        critical=order.critical,
        plexes=tuple(plexes),
        in_sync=(primary,),
        primary=primary,
    )
    txn.cluster = replace(txn.cluster, next_number=service.number + 1)
    text = f"created on {', '.join(plexes)}, with {primary} as primary"
    txn.apply(
        ServiceChange(ServiceEntry(service), about(service, EventKind.CREATED, text, primary))
    )


def configure(txn: Transaction, order: Configure) -> None:
    entry = txn.named(order.name)
    service = entry.service
    changes = []
    if order.copies is not None and order.copies != service.copies:
        _check_copies(order.copies, txn.view)
        changes.append(f"copies from {service.copies} to {order.copies}")
        service = replace(service, copies=order.copies)
    if order.critical is not None and order.critical != service.critical:
        changes.append("to critical" if order.critical else "to not critical")
        service = replace(service, critical=order.critical)
    if order.settings is not None and order.settings != service.settings:
        _check_settings(order.settings)
        if order.old_settings != service.settings:
            raise Refused(f"someone else has just changed {service.name}; run the command again")
        changes.append(order.settings_change[:500] or "its settings")
        service = replace(service, settings=order.settings)
    if changes:
        event = about(service, EventKind.CHANGED, f"an operator changed {', '.join(changes)}")
        txn.apply(ServiceChange(replace(entry, service=service), event))


def move(txn: Transaction, order: Move) -> None:
    entry = txn.named(order.name)
    service = entry.service
    node = known_node(txn.view, order.node)
    if node.member.witness:
        raise Refused(f"{order.node} is a witness and stores nothing; choose another node")
    if not node.settled:
        state = "being drained" if node.draining else "not up"
        raise Refused(f"{order.node} is {state}; choose another node")
    if txn.view.loss(service, service.primary) is not None:
        raise Refused(f"{service.name} is unavailable, so it cannot move; see `goldrush status`")
    if order.node in txn.view.too_old_for(service):
        raise Refused(f"{order.node} runs a release that is too old for {service.name}; upgrade it")
    retiring = tuple(name for name in entry.retiring if name != order.node)
    if order.node not in service.plexes:
        service = replace(service, plexes=(*service.plexes, order.node))
        retiring = (service.primary,)
    event = about(service, EventKind.CHANGED, f"an operator moves it to {order.node}", order.node)
    entry = replace(entry, service=service, wanted=order.node, pinned=True, retiring=retiring)
    txn.apply(ServiceChange(entry, event))


def force_promote(txn: Transaction, order: ForcePromote) -> None:
    entry = txn.named(order.name)
    service, view = entry.service, txn.view
    known_node(view, order.node)
    if order.epoch != service.epoch:
        raise Refused(f"{service.name} has changed meanwhile; look at `goldrush status` again")
    for node in service.in_sync:
        plex = view.plex(service, node)
        if view.loss(service, node) is None and (
            plex is None or plex.condition is not Condition.WAITING
        ):
            raise Refused(f"{node} has a copy of {service.name} in sync; no last resort is needed")
    if (plex := view.plex(service, order.node)) is None or plex.is_opening:
        raise Refused(f"{order.node} is down or has no copy of {service.name}; choose another")
    if (loss := view.loss(service, order.node)) is not None:
        raise Refused(f"{order.node} {loss.text}; choose another, or use `goldrush salvage`")
    if order.check_only:
        return
    forced = replace(service, in_sync=(order.node,), forced_epoch=service.epoch + 1)
    why = f"an operator gave up whatever only {' and '.join(service.in_sync)} had"
    loss = Loss(Cause.OPERATOR, why, view.now)
    txn.apply(promote(replace(entry, service=forced, wanted=""), order.node, loss, why, view))


def restore(txn: Transaction, order: Restore) -> None:
    """Only the primary counts as in sync: the news that it had dropped a mirror may be lost."""
    old = order.entry.service
    stored = txn.live.get(old.id) or txn.deleted.get(old.id)
    if stored is not None and stored.serial >= order.entry.serial:
        return
    deleted = order.entry.deleted
    if not deleted and any(
        e.service.name == old.name and e is not stored for e in txn.live.values()
    ):
        raise Refused(f"something newer is called {old.name}; delete that, then rebuild again")
    service = replace(
        old,
        in_sync=old.in_sync if deleted else (old.primary,),
        epoch=old.epoch + RESTORE_MARGIN,
        version=old.version + RESTORE_MARGIN,
        blank=False,
        deposed=None,
    )
    next_number = max(txn.cluster.next_number, service.number + 1)
    txn.cluster = replace(txn.cluster, next_number=next_number)
    text = f"its record was rebuilt from the copies; {service.primary} is primary"
    event = about(service, EventKind.CREATED, text, service.primary, Cause.OPERATOR)
    if deleted:
        event = about(service, EventKind.NOTE, "the record of its deletion was rebuilt")
    serial, kept_until_ns = order.entry.serial + RESTORE_MARGIN, order.entry.kept_until_ns
    entry = ServiceEntry(service, serial, deleted, kept_until_ns=kept_until_ns)
    txn.apply(ServiceChange(entry, event))


def known_node(view: ClusterView, name: str) -> NodeView:
    if name not in view.nodes:
        raise Refused(f"there is no node {name[:100]!r}; use one of {', '.join(view.nodes)}")
    return view.nodes[name]


def _check_copies(copies: int, view: ClusterView) -> None:
    if not 1 <= copies <= MAX_COPIES:
        raise Refused(f"{copies} copies cannot be kept; ask for 1 to {MAX_COPIES}")
    servers = sum(not node.member.witness for node in view.nodes.values())
    if copies > servers:
        raise Refused(
            f"{copies} copies need {copies} nodes that store data, and there are {servers}; "
            "ask for fewer copies or add a node"
        )


def _check_settings(settings: bytes) -> None:
    if len(settings) > MAX_SETTINGS_BYTES:
        raise Refused(f"the settings are over {MAX_SETTINGS_BYTES} bytes; give fewer")


def _check_no_orphans(txn: Transaction) -> None:
    """Numbers and names that the store has forgotten must not be given out again."""
    for name, node in txn.view.nodes.items():
        held = () if node.report is None else (*node.report.plexes, *node.report.idle_folders)
        if any(key not in txn.live and key not in txn.deleted for key in held):
            raise Refused(
                f"{name} has copies that the store has no record of; "
                "run `goldrush cluster rebuild` first"
            )
