"""Says what an edit does, as creates, moves, deletes and changes of files, each with its path."""

import stat
from collections.abc import Iterator

from goldrush.fs import tree
from goldrush.fs.edit import Edit
from goldrush.protocol import rows
from goldrush.protocol.acl import Rights
from goldrush.protocol.feed import Action, PathStep, Route, StoredChange
from goldrush.protocol.rows import ROOT, Inode
from goldrush.protocol.view import MAX_PATH_DEPTH, View

MAX_NAMES = 256  # of one file, for each of which a change is reported
_MAX_CACHED_ROUTES = 4096
_ALL_MAY_LIST = 0o555

_Name = tuple[int, bytes]  # a directory, and a name in it


class Indescribable(Exception):
    """The rest of the edit cannot be described: a path is broken, or a file has too many names."""


class Describer:
    """It works from the edit alone, so a new kind of call needs nothing here.

    Invariant: the cached routes are those of the view, provided that every edit is described.
    """

    def __init__(self, view: View) -> None:
        self._view = view
        self._routes: dict[int, Route] = {}

    def forget_routes(self) -> None:
        self._routes = {}

    def changes(self, edit: Edit) -> Iterator[StoredChange]:
        """What an edit will do. It must not have been appended yet, and `finish` must follow."""
        if edit.closed is not None:
            yield from self._at_every_name(Action.CLOSE_WRITE, edit.closed)
        gained, lost = _names_in(edit)
        yield from self._name_changes(edit, gained, lost)
        renamed = {*gained, *lost, *(named.directory for named in edit.names)}
        for ino, inode in edit.after.items():
            if (before := edit.before.get(ino)) is None or ino in renamed or ino == edit.touched:
                continue
            modified = inode.data_version != before.data_version
            if modified:
                yield from self._at_every_name(Action.MODIFY, inode)
            if not modified or Rights.of(inode) != Rights.of(before):
                yield from self._at_every_name(Action.ATTRIB, inode)

    def finish(self, edit: Edit) -> None:
        """Forget the routes, if the edit moves a directory of one or changes who may list it."""
        for ino, inode in edit.after.items():
            if (route := self._routes.get(ino)) and (
                route[-1].rights != _guard(inode) or any(each.ino == ino for each in edit.names)
            ):
                self.forget_routes()

    def _name_changes(
        self, edit: Edit, gained: dict[int, list[_Name]], lost: dict[int, list[_Name]]
    ) -> Iterator[StoredChange]:
        """Moves come first, since a whiteout is made at the name that a move has left."""
        removed = {
            name: ino for ino, names in lost.items() for name in names[len(gained.get(ino, ())) :]
        }
        created = {}
        for ino, names in gained.items():
            old_names, kind = lost.get(ino, []), stat.S_IFMT(edit.inode(ino).mode)
            for old, new in zip(old_names, names, strict=False):
                route, old_route = self._route(ino, new), self._route(ino, old)
                yield StoredChange(Action.MOVE, kind, route, old_route, removed.pop(new, 0))
            created.update(dict.fromkeys(names[len(old_names) :], ino))
        for action, inos in ((Action.DELETE, removed), (Action.CREATE, created)):
            for name, ino in inos.items():
                if (inode := edit.after.get(ino) or edit.before.get(ino)) is None:
                    raise Indescribable
                yield StoredChange(action, stat.S_IFMT(inode.mode), self._route(ino, name))

    def _at_every_name(self, action: Action, inode: Inode) -> Iterator[StoredChange]:
        kind = stat.S_IFMT(inode.mode)
        if inode.ino == ROOT:
            yield StoredChange(action, kind, (PathStep(ROOT, b""),))
        for key, _ in self._view.scan(*rows.span(rows.NAMES, inode.ino), MAX_NAMES):
            yield StoredChange(action, kind, self._route(inode.ino, rows.split_key(key)))
        if kind != stat.S_IFDIR and inode.nlink > MAX_NAMES:
            raise Indescribable

    def _route(self, ino: int, name: _Name) -> Route:
        return (*self._route_to_directory(name[0]), PathStep(ino, name[1]))

    def _route_to_directory(self, ino: int) -> Route:
        if len(self._routes) > _MAX_CACHED_ROUTES:
            self.forget_routes()
        steps: list[PathStep] = []
        while ino and ino not in self._routes:
            inode = tree.find_inode(self._view, ino)
            names = self._view.scan(*rows.span(rows.NAMES, ino), 1)
            if inode is None or (ino != ROOT and not names) or len(steps) == MAX_PATH_DEPTH:
                raise Indescribable
            parent, name = (0, b"") if ino == ROOT else rows.split_key(names[0][0])
            steps.append(PathStep(ino, name, _guard(inode)))
            ino = parent
        route = self._routes.get(ino, ())
        for step in reversed(steps):
            route = self._routes[step.ino] = (*route, step)
        return route


def _guard(directory: Inode) -> Rights | None:
    is_public = directory.mode & _ALL_MAY_LIST == _ALL_MAY_LIST and not directory.acl
    return None if is_public else Rights.of(directory)


def _names_in(edit: Edit) -> tuple[dict[int, list[_Name]], dict[int, list[_Name]]]:
    """By inode, the names that the edit gives, and those that it takes away."""
    gained: dict[int, list[_Name]] = {}
    lost: dict[int, list[_Name]] = {}
    for key, value in edit.rows.items():
        if key.startswith(rows.NAMES):
            names = lost if value is None else gained
            names.setdefault(rows.number_in(key), []).append(rows.split_key(key))
    return gained, lost
