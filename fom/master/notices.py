"""Writes the events that tell of trouble, where the master itself has nothing to decide.

What has been told is kept in the records, so that a new master does not tell it again.
"""

from msgspec.structs import replace

from fom.master.transaction import Transaction
from fom.master.view import ClusterView, ServiceChange, about
from fom.model.events import Event, EventKind
from fom.model.orders import Accusation
from fom.model.records import ServiceEntry, ToldStall
from fom.model.status import LOW_SPACE, is_nearly_full

_DISK, _ETCD = "disk", "etcd"


def note_stalls(txn: Transaction) -> None:
    """Open an outage when a serving primary says that calls wait, and close it when they go on."""
    for entry in list(txn.live.values()):
        while not txn.is_full and (change := _stall_change(entry, txn.view)):
            txn.apply(change)
            entry = change.entry


def _stall_change(entry: ServiceEntry, view: ClusterView) -> ServiceChange | None:
    service, told = entry.service, entry.stall
    if entry.outage is not None:  # The end of that outage will end the stall's too.
        if told is None or not told.is_open:
            return None
        return ServiceChange(replace(entry, stall=ToldStall(told.id, is_open=False)), None)
    plex = view.plex(service, service.primary)
    if plex is None or not view.is_current(service, service.primary):
        return None
    report = plex.stall
    now = view.now - view.nodes[service.primary].clock_offset  # on the primary's clock
    if told is not None and told.is_open:
        text, seconds, steps = f"{service.primary} answers calls again", None, {}
        if report is not None and report.id == told.id:
            if report.ended is None:
                return None
            seconds, steps = report.ended - report.began, {"reporting": max(0, now - report.ended)}
            text += f", after {seconds:.1f} s"
        event = about(service, EventKind.RESUMED, text, steps=steps, seconds=seconds)
        told = ToldStall(told.id, is_open=False)
    elif report is not None and (told is None or told.id != report.id):
        stall, steps = report.stall, {"noticing": now - report.began}
        event = about(service, EventKind.UNAVAILABLE, stall.reason, stall.node, stall.cause, steps)
        told = ToldStall(report.id, is_open=True)
    else:
        return None
    return ServiceChange(replace(entry, stall=told), replace(event, stall=True))


class ClientWaits:
    """Tells of the time for which a client could not reach a primary, once that is over."""

    def __init__(self) -> None:
        self._latest: dict[str, tuple[float, float]] = {}  # by service id: its start and its end

    def note(self, txn: Transaction, order: Accusation) -> None:
        service, now, slack = (
            txn.live[order.service_id].service,
            txn.view.now,
            txn.view.timings.failure,
        )
        began, ended = self._latest.get(service.id, (now, now))
        if now - order.waited >= began - slack and now <= ended + slack:
            return  # Another client has told of the same time.
        self._latest[service.id] = now - order.waited, now
        text = f"{order.client} could not reach the primary for {order.waited:.1f} s"
        event = about(service, EventKind.NOTE, text, seconds=order.waited)
        txn.events.append(replace(event, stall=True))


def note_node_troubles(txn: Transaction) -> None:
    """Tell when a node's disk becomes nearly full or its etcd member fails, and when that ends."""
    for name, node in txn.view.nodes.items():
        if (report := node.report) is None or txn.is_full:
            continue
        before = txn.cluster.troubles.get(name, ())
        now = dict.fromkeys(before, "")
        spaces = {f"disk {disk.path}": (disk.total_bytes, disk.free_bytes) for disk in report.disks}
        spaces = spaces or {"disk": (report.total_bytes, report.free_bytes)}
        if full := [d for d, space in spaces.items() if is_nearly_full(*space, _DISK in before)]:
            now[_DISK] = f"{name} has under {LOW_SPACE:.0%} of its {full[0]} free"
        else:
            now.pop(_DISK, None)
        if report.etcd_trouble:
            now[_ETCD] = f"the etcd member of {name} {report.etcd_trouble}"
        elif report.etcd_trouble is not None:
            now.pop(_ETCD, None)
        over = {
            _DISK: f"{name} has room on its disk again",
            _ETCD: f"the etcd member of {name} votes again",
        }
        texts = [text for kind, text in now.items() if kind not in before]
        texts += [text for kind, text in over.items() if kind in before and kind not in now]
        if texts:
            txn.events += [Event(EventKind.NOTE, text, node=name) for text in texts]
            troubles = txn.cluster.troubles | {name: tuple(now)}
            txn.cluster = replace(txn.cluster, troubles={n: t for n, t in troubles.items() if t})
