"""Keeps one epoch's boundaries: makes them, counts each change, and relabels in the background."""

import stat
from collections.abc import Callable

from msgspec.structs import replace

from fom.base.wakeup import Wakeup, called_back
from fom.model.host import Host
from fom.rpc.message import Refused
from goldrush.fs import quotas, tree
from goldrush.fs.edit import Edit
from goldrush.fs.quotas import Relabelling
from goldrush.om.log import Log
from goldrush.protocol import rows
from goldrush.protocol.calls import Usage
from goldrush.protocol.features import SUBTREES, features_of
from goldrush.protocol.quotas.boundaries import (
    MAX_BOUNDARIES,
    Boundary,
    BoundaryTable,
    Count,
    Rows,
    labelling_of,
    usage_changes,
)
from goldrush.protocol.records import Record
from goldrush.protocol.rows import ROOT, Inode
from goldrush.protocol.snapshots.snapshot_rows import TRANSITION, summary_of
from goldrush.protocol.view import path_of

NEAR, CLEAR = 0.9, 0.8  # A quota is reported at the first fullness, and again after the second.


class Boundaries:
    """Invariant: each boundary's own count is the sum over the inodes that carry its label.

    It holds after every record, because `account` sees every edit.
    """

    def __init__(
        self,
        host: Host,
        log: Log,
        new_edit: Callable[[], Edit],
        append: Callable[[Edit], object],
        obstacle: Callable[[], str],
    ) -> None:
        self.table = BoundaryTable(log.view)
        self.changed = Wakeup()  # notified when labelling begins or ends, and after a restore
        self._host = host
        self._log = log
        self._new_edit = new_edit
        self._append = append
        self._obstacle = obstacle
        self._walk: Relabelling | None = None
        usages = map(self.table.usage, self.table.by_label.values())
        self._near = {usage.boundary.label for usage in usages if usage.fullness >= NEAR}

    @property
    def is_tree_sound(self) -> bool:
        """It is not while a restore or a receive is under way."""
        return self._log.view.get(TRANSITION) is None

    def account(self, edit: Edit) -> None:
        """Add the boundaries' new counts to an edit, just before it is appended."""
        changes = usage_changes(edit.before.values(), edit.after.values())
        edit.rows |= self.table.account(changes)
        if self._walk is not None:
            for named in edit.names:
                if named.ino in edit.before and stat.S_ISDIR(edit.before[named.ino].mode):
                    self._walk.add(named.ino)
        for label in changes:
            for boundary in self.table.chain(label):
                self._report_nearness(boundary)

    def doubt_all(self, edit: Edit) -> None:
        """This edit begins changes that put inodes anywhere, with any label."""
        if self.table.by_label:
            edit.rows |= self.table.doubt(ROOT)
            self.changed.notify()

    def use_feature(self) -> None:
        """Raises Refused if some node could not serve a part of this volume."""
        if SUBTREES.name not in features_of(self._log.view):
            if self._log.read_only:
                raise Refused(f"{self._host.service.name} is read-only just now")
            if obstacle := self._obstacle():
                raise Refused(f"{obstacle}; upgrade there first")
            edit = self._new_edit()
            edit.use(SUBTREES)
            edit.rows |= self.table.settle()
            self._append(edit)

    def at(self, directory: int) -> Boundary | None:
        return self.table.by_label.get(self.table.labels.get(directory, 0))

    def set_limits(self, directory: Inode, max_bytes: int | None, max_files: int | None) -> None:
        """With no limit left, a boundary that confines nobody is dissolved."""
        old = self.at(directory.ino) or self._make(directory)
        new = replace(old, max_bytes=max_bytes, max_files=max_files)
        is_needed = new.has_quota or new.confines
        self._store(self.table.put(new) if is_needed else self.table.dissolve(new))
        self._report_nearness(new)

    def confine_to(self, directory: Inode) -> None:
        boundary = self.at(directory.ino) or self._make(directory)
        if not boundary.confines:
            self._store(self.table.put(replace(boundary, confines=True)))

    def narrowed(self, usage: Usage, inode: Inode) -> Usage:
        """The volume's usage, as `df` shows it where the inode lies: by the tightest quota."""
        for boundary in self.table.chain(inode.boundary):
            _, used_bytes, files = self.table.usage(boundary)
            if (most := boundary.max_bytes) is not None:
                free = min(max(most - used_bytes, 0), usage.free_bytes)
                usage = replace(usage, total_bytes=min(most, usage.total_bytes), free_bytes=free)
            if boundary.max_files is not None:
                free = max(boundary.max_files - files, 0)
                if usage.free_inodes is None or free < usage.free_inodes:
                    usage = replace(usage, inodes=files, free_inodes=free)
        return usage

    def correct(self, label: int, own: Count) -> Rows:
        """For a repair, which has counted the label's inodes."""
        return self.table.account({label: own.plus(self.table.by_label[label].own, -1)})

    async def run(self) -> None:
        """Put the labels right whenever they are in doubt. A new primary begins the walk again."""
        table, log = self.table, self._log
        if SUBTREES.name in features_of(log.view) and labelling_of(log.view) is None:
            self._store(table.settle())
            self._host.record_event("the rebuild has lost any quotas; set them again")
        while True:
            await self.changed.until(lambda: table.labelling.pending and self.is_tree_sound)
            self._walk = walk = Relabelling(log.view, table)
            while walk.version == table.labelling.version and table.labelling.pending:
                if changed := table.settle() if walk.is_over else walk.step():
                    self._store(changed)
                await called_back(log.when_committed)
                await called_back(log.when_room)
            self._walk = None
            for boundary in table.by_label.values() if not table.labelling.pending else ():
                self._report_nearness(boundary)
            self.changed.notify()

    def _make(self, directory: Inode) -> Boundary:
        table, view = self.table, self._log.view
        self.use_feature()
        if self._log.read_only:
            raise Refused(f"{self._host.service.name} is read-only just now")
        is_full = len(table.by_label) >= MAX_BOUNDARIES
        self._store(table.drop_unused(removed_too=is_full or not summary_of(view).count))
        if len(table.by_label) >= MAX_BOUNDARIES:
            raise Refused(
                f"{self._host.service.name} has {MAX_BOUNDARIES} directories with a quota or a "
                "confined mount, which is the limit"
            )
        parent = quotas.label_at(view, table, tree.inode_at(view, directory.parent))
        label = self._host.machine.random.getrandbits(62) + 1
        boundary = Boundary(label, directory.ino, 0 if directory.ino == rows.ROOT else parent)
        self._store(table.put(boundary) | table.doubt(directory.ino))
        self.changed.notify()
        return boundary

    def _store(self, changed: Rows) -> None:
        if changed:
            self._log.append(Record(changed))

    def _report_nearness(self, boundary: Boundary) -> None:
        if not boundary.has_quota or not boundary.directory:
            return
        fullness = self.table.usage(boundary).fullness
        if fullness < CLEAR:
            self._near.discard(boundary.label)
        elif fullness >= NEAR and boundary.label not in self._near:
            self._near.add(boundary.label)
            path = path_of(self._log.view, boundary.directory)
            self._host.record_event(f"{path} has used {fullness:.0%} of its quota")
