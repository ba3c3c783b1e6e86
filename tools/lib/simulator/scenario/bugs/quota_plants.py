"""The bugs that are planted in quotas and confinement. `plants.py` lists them with the rest."""

from collections.abc import Callable, Iterator
from itertools import islice

from goldrush.fs import quotas
from goldrush.fs.edit import Edit
from goldrush.om.serving.subtrees.boundaries import Boundaries
from goldrush.om.serving.subtrees.confinement import Confinement
from goldrush.protocol.quotas.boundaries import Boundary, BoundaryTable, usage_changes

_chain = BoundaryTable.chain


def _count_only(self: Boundaries, edit: Edit) -> None:
    edit.rows |= self.table.account(usage_changes(edit.before.values(), edit.after.values()))


def _count_in_memory(self: Boundaries, edit: Edit) -> None:
    self.table.account(usage_changes(edit.before.values(), edit.after.values()))


def _nearest_only(self: BoundaryTable, label: int) -> Iterator[Boundary]:
    return islice(_chain(self, label), 1)


QUOTA_PLANTS: dict[str, tuple[str, object, str, Callable[..., object]]] = {
    "quota-misses-moves": (
        "miss a directory that moves while a quota is being set",
        Boundaries,
        "account",
        _count_only,
    ),
    "quota-unrecorded": (
        "keep a quota's usage only in memory",
        Boundaries,
        "account",
        _count_in_memory,
    ),
    "quota-trusts-labels": (
        "go by labels that are still being put right",
        quotas,
        "label_at",
        lambda view, table, directory: table.nearest(directory.boundary),
    ),
    "quota-restore-unchecked": (
        "keep the labels that a restore brings back",
        Boundaries,
        "doubt_all",
        lambda *_: None,
    ),
    "quota-not-nested": (
        "count a file only against its nearest quota",
        BoundaryTable,
        "chain",
        _nearest_only,
    ),
    "unconfined": ("show a confined mount any inode", Confinement, "admits", lambda *_: True),
}
