"""Keeps the record of the nodes: who belongs, who is draining, who came and went."""

from msgspec.structs import replace

from fom.base.errors import UserError
from fom.config.rules import check_members
from fom.master.commands.services import known_node
from fom.master.transaction import Transaction
from fom.model.events import Cause, Event, EventKind
from fom.model.orders import AddNode, Drain, RemoveNode, Revoke
from fom.model.records import Presence, holders
from fom.rpc.message import Refused

MAX_REVOKED = 10_000


def note_presence(txn: Transaction) -> None:
    for name, node in txn.view.nodes.items():
        before = txn.cluster.presence.get(name)
        if txn.is_full:
            return
        if name in txn.cluster.removed:  # by this very transaction
            continue
        if node.report is not None:
            now = Presence(node.report.boot_id, node.report.incarnation, up=True)
            event = replace(_arrival(name, before, now), clean=node.report.clean_start)
        elif node.loss is not None and before is not None:
            now = replace(before, up=False)
            text = f"{name} {node.loss.text}"
            deciding = txn.view.now - node.loss.noticed_at
            steps = {"noticing": node.loss.noticing, "deciding": deciding}
            event = Event(EventKind.NODE_DOWN, text, node=name, cause=node.loss.cause, steps=steps)
        else:
            continue
        if now != before:
            txn.cluster = replace(txn.cluster, presence=txn.cluster.presence | {name: now})
            txn.events.append(event)


def note_disks(txn: Transaction) -> None:
    """A disk stays listed until its node says that it was removed: the node may have forgotten."""
    for name, node in txn.view.nodes.items():
        report = node.report
        if report is None or not (report.disks or report.removed_disks):
            continue
        before = txn.cluster.disks.get(name, ())
        known = dict.fromkeys((*before, *(disk.path for disk in report.disks if not disk.first)))
        paths = tuple(path for path in known if path not in report.removed_disks)
        if paths != before and name not in txn.cluster.removed and not txn.is_full:
            txn.cluster = replace(txn.cluster, disks=txn.cluster.disks | {name: paths})


def _arrival(name: str, before: Presence | None, now: Presence) -> Event:
    if before is None:
        text, cause = "is up", None
    elif before.boot_id != now.boot_id:
        text, cause = "is back, and its boot id has changed", Cause.REBOOT
    elif before.incarnation != now.incarnation:
        text, cause = "is back after a restart of its process", Cause.RESTART
    else:
        text, cause = "is heard again, and had been running all along", Cause.SILENCE
    return Event(EventKind.NODE_UP, f"{name} {text}", node=name, cause=cause)


def drain(txn: Transaction, order: Drain) -> None:
    nodes = txn.view.nodes
    known_node(txn.view, order.node)
    rest = tuple(name for name in txn.cluster.draining if name != order.node)
    if order.draining == (order.node in txn.cluster.draining):
        return
    if order.draining and not any(
        name != order.node and name not in rest and not node.member.witness
        for name, node in nodes.items()
    ):
        raise Refused(f"no other node could take the work of {order.node}; add or undrain one")
    txn.cluster = replace(txn.cluster, draining=(*rest, order.node) if order.draining else rest)
    _note(txn, order.node, "is being drained" if order.draining else "takes work again")


def add(txn: Transaction, order: AddNode, *, own_etcd: bool) -> None:
    member, cluster = order.member, txn.cluster
    members = [node.member for node in txn.view.nodes.values()]
    if member in members:
        return
    try:
        check_members([*members, member], own_etcd=own_etcd)
    except UserError as error:
        raise Refused(str(error)) from None
    removed = tuple(name for name in cluster.removed if name != member.name)
    txn.cluster = replace(cluster, added=(*cluster.added, member), removed=removed)
    _note(txn, member.name, f"was added, at {member.address}")


def remove(txn: Transaction, order: RemoveNode) -> None:
    name, cluster = order.node, txn.cluster
    _check_removal(txn, name)
    if order.check_only:
        return
    txn.cluster = replace(
        cluster,
        added=tuple(member for member in cluster.added if member.name != name),
        removed=(*cluster.removed, name),
        draining=tuple(node for node in cluster.draining if node != name),
        presence={node: seen for node, seen in cluster.presence.items() if node != name},
        disks={node: paths for node, paths in cluster.disks.items() if node != name},
    )
    _note(txn, name, "was removed")


def _check_removal(txn: Transaction, name: str) -> None:
    view = txn.view
    leaving = known_node(view, name)
    rest = [node for other, node in view.nodes.items() if other != name]
    if all(node.member.witness for node in rest):
        raise Refused(f"{name} is the last node that stores data; add another first")
    for entry in txn.live.values():
        service = entry.service
        served = any(node != name and view.is_current(service, node) for node in service.in_sync)
        if name in service.in_sync and not served:
            raise Refused(
                f"{name} has the last copy of {service.name} that is in sync; "
                f"run `goldrush cluster drain {name}` and wait, or delete {service.name}"
            )
        plex = view.plex(service, name)
        if name in holders(service) and not served and not (plex and plex.is_unusable):
            raise Refused(
                f"{name} may have the best copy of {service.name} that is left; do what `goldrush "
                f"status` says {service.name} needs, or delete {service.name}"
            )
        if name == service.primary:
            raise Refused(f"{name} leads {service.name}; run `goldrush cluster drain {name}` first")
    voters = [node for node in rest if node.member.voter]
    up = sum(node.report is not None for node in voters)
    if leaving.member.voter and 2 * up <= len(voters):
        raise Refused(
            f"without {name}, {up} of {len(voters)} voters would be up, which is no quorum; "
            "start the others first"
        )


def revoke(txn: Transaction, order: Revoke) -> None:
    revoked = tuple(sorted({*txn.cluster.revoked, *order.serials}))
    if len(revoked) > MAX_REVOKED:
        raise Refused(f"over {MAX_REVOKED} certificates would be revoked; make a new CA instead")
    if revoked != txn.cluster.revoked:
        new = [f"{serial:x}" for serial in sorted(set(revoked).difference(txn.cluster.revoked))]
        text = f"the credential {order.name} was revoked ({', '.join(new[:20])})"
        txn.cluster = replace(txn.cluster, revoked=revoked)
        txn.events.append(Event(EventKind.MEMBERSHIP, text))


def _note(txn: Transaction, node: str, text: str) -> None:
    txn.events.append(Event(EventKind.MEMBERSHIP, f"{node} {text}", node=node))
