"""Chooses nodes for plexes, by zone, free space and load."""

from collections.abc import Collection, Sequence

from fom.master.view import ClusterView, Load, NodeView
from fom.model.disks import DiskState
from fom.model.events import Cause
from fom.model.status import is_nearly_full
from fom.protocol.messages import cause_of


def candidates(view: ClusterView, taken: Collection[str] = ()) -> list[NodeView]:
    return [
        node
        for name, node in view.nodes.items()
        if node.settled and not node.member.witness and name not in taken
    ]


def place_primary(view: ClusterView, load: Load) -> str | None:
    def cost(node: NodeView) -> tuple[bool, int, int, int]:
        name = node.member.name
        return (is_unfit(node), load.primaries[name], load.plexes[name], -_free_tenths(node))

    best = min(candidates(view), key=cost, default=None)
    return None if best is None else best.member.name


def place_mirror(
    view: ClusterView, load: Load, primary: str, staying: Sequence[str], taken: Collection[str]
) -> str | None:
    """Choose a node outside `taken` for a new plex beside those that are `staying`.

    The mirrors of one primary are spread over many nodes, so that its loss loads the survivors
    evenly.
    """

    def cost(node: NodeView) -> tuple[int, bool, int, int, int]:
        name = node.member.name
        return (
            zone_clashes(view, name, staying),
            is_unfit(node),
            load.pairs[primary, name],
            load.plexes[name],
            -_free_tenths(node),
        )

    best = min(candidates(view, taken), key=cost, default=None)
    return None if best is None else best.member.name


def zone_clashes(view: ClusterView, node: str, others: Sequence[str]) -> int:
    zone = view.nodes[node].member.zone
    return sum(view.nodes[other].member.zone == zone for other in others) if zone else 0


def is_unfit(node: NodeView) -> bool:
    """Whether its disk is nearly full, or failing. With several, whether all of them are."""
    if (report := node.report) is None:
        return False
    if report.disks:
        return all(
            disk.state is not DiskState.OK or is_nearly_full(disk.total_bytes, disk.free_bytes)
            for disk in report.disks
        )
    failing = any(cause_of(plex) is Cause.DISK for plex in report.plexes.values())
    return failing or is_nearly_full(report.total_bytes, report.free_bytes)


def _free_tenths(node: NodeView) -> int:
    """Measure free space coarsely, so that similar nodes are taken in the config's order."""
    report = node.report
    return 0 if report is None else 10 * report.free_bytes // max(report.total_bytes, 1)
