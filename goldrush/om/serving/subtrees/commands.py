"""Answers an operator's calls about quotas."""

import os
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from functools import partial
from typing import Any

import trio

from fom.base.wakeup import called_back
from fom.model.host import Host
from fom.rpc.connection import Connection, Request
from fom.rpc.message import ConnectionLost, Refused
from goldrush.fs import quotas, tree
from goldrush.om.log import Log
from goldrush.om.serving.subtrees.boundaries import Boundaries
from goldrush.protocol.calls import CallError
from goldrush.protocol.quotas.boundaries import Boundary
from goldrush.protocol.quotas.calls import KEEP, ListedQuota, SetQuota
from goldrush.protocol.rows import Inode
from goldrush.protocol.settings import Settings
from goldrush.protocol.view import View, names_up_from, path_of


class QuotaCommands:
    def __init__(
        self,
        boundaries: Boundaries,
        without_queues: Callable[[], AbstractAsyncContextManager[None]],
        log: Log,
        host: Host,
        nursery: trio.Nursery,
    ) -> None:
        self._without_queues = without_queues
        self.nursery = nursery
        self._boundaries = boundaries
        self._log = log
        self._volume = host.service.name
        self._is_raw = Settings.decode(host.service.settings).raw_size is not None
        self._note = host.record_event

    async def answer(self, request: Request[Any]) -> None:
        """An answer shows the volume's state, so it waits as a mount's read does."""
        message, boundaries = request.message, self._boundaries
        try:
            await boundaries.changed.until(lambda: boundaries.is_tree_sound)
            result: object
            if isinstance(message, SetQuota):
                async with self._without_queues():  # A queued change could not heed the quota.
                    await boundaries.changed.until(lambda: boundaries.is_tree_sound)
                    result = await self._set(message, request.connection.peer.name)
            else:
                result = self._list()
            self._log.when_readable(partial(request.reply, result))
        except Refused as refusal:
            self._log.when_readable(partial(request.refuse, str(refusal)))

    def _list(self) -> list[ListedQuota]:
        view = self._log.view
        found = [
            self._listed(each)
            for each in self._boundaries.table.by_label.values()
            if each.has_quota and (inode := tree.find_inode(view, each.directory)) and inode.nlink
        ]
        return sorted(found, key=lambda each: each.path)

    async def _set(self, message: SetQuota, operator: str) -> ListedQuota:
        boundaries = self._boundaries
        if self._is_raw:
            raise Refused(f"{self._volume} is a raw volume, which has no directories")
        directory = find_directory(self._log.view, self._volume, message.path)
        if boundaries.at(directory.ino) is None:
            if {message.max_bytes, message.max_files} <= {None, KEEP}:
                return ListedQuota(message.path, 0, 0, None, None)
            boundaries.use_feature()
            await self._check_links(directory)
            await boundaries.changed.until(lambda: boundaries.is_tree_sound)
            directory = find_directory(self._log.view, self._volume, message.path)
        old = boundaries.at(directory.ino) or Boundary(0, 0, 0)
        max_bytes = old.max_bytes if message.max_bytes == KEEP else message.max_bytes
        max_files = old.max_files if message.max_files == KEEP else message.max_files
        if (max_bytes, max_files) != (old.max_bytes, old.max_files):
            boundaries.set_limits(directory, max_bytes, max_files)
            verb = "removed" if (max_bytes, max_files) == (None, None) else "set"
            self._note(f"{operator} {verb} the quota of {path_of(self._log.view, directory.ino)}")
        await boundaries.changed.until(lambda: not boundaries.table.labelling.pending)
        await called_back(self._log.when_synced)
        new = boundaries.at(directory.ino)
        return ListedQuota(message.path, 0, 0, None, None) if new is None else self._listed(new)

    async def _check_links(self, directory: Inode) -> None:
        view = self._log.view
        for file in quotas.crossing_links(view, directory):
            if file and self._boundaries.is_tree_sound:
                raise Refused(
                    f"{path_of(view, file)} has hard links both inside and outside "
                    f"{path_of(view, directory.ino)}, so no quota could count it; "
                    "replace one of them with a copy"
                )
            await trio.lowlevel.checkpoint()

    def _listed(self, boundary: Boundary) -> ListedQuota:
        table = self._boundaries.table
        _, used_bytes, files = table.usage(boundary)
        path = b"/".join(names_up_from(self._log.view, boundary.directory)) or b"/"
        limits = boundary.max_bytes, boundary.max_files
        return ListedQuota(path, used_bytes, files, *limits, bool(table.labelling.pending))


class QuotaCaller:
    """One operator's connection, which makes one call at a time."""

    def __init__(
        self, commands: QuotaCommands | None, connection: Connection, on_closed: Callable[[], None]
    ) -> None:
        self._commands = commands
        self._on_closed = on_closed
        self._connection = connection
        self._running = trio.CancelScope()

    def handle(self, request: Request[Any]) -> None:
        if self._commands is None:
            self._connection.close("this copy is not the serving primary")
        else:
            self._running.cancel()
            self._running = trio.CancelScope()
            self._commands.nursery.start_soon(self._run, self._commands, request, self._running)

    def closed(self, why: ConnectionLost) -> None:
        self._running.cancel()
        self._on_closed()

    async def _run(
        self, commands: QuotaCommands, request: Request[Any], scope: trio.CancelScope
    ) -> None:
        with scope:
            await commands.answer(request)


def find_directory(view: View, volume: str, path: bytes) -> Inode:
    """Raises Refused, with the cause, if the path leads to no directory."""
    try:
        return tree.directory_at(view, path)
    except CallError as error:
        shown = path.strip(b"/")[:200].decode(errors="backslashreplace")
        raise Refused(f"{volume}/{shown}: {os.strerror(error.errno)}") from None
