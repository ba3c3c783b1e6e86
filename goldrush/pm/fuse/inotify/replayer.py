"""Reads the change feed, and has the child repeat the changes that anyone here may be watching."""

import errno
import itertools
import logging
import os
import stat
import subprocess
import sys
from collections.abc import Iterator, Mapping
from functools import partial

import msgspec
import trio

from goldrush.pm.fuse.inotify.stand_ins import Script, ScriptedName, Shown, StandIns
from goldrush.pm.fuse.inotify.steps import Operand, ReplayStep, Syscall
from goldrush.pm.fuse.kernel_cache.cache import KernelCache
from goldrush.pm.fuse.kernel_cache.nodes import DirectoryNode
from goldrush.pm.fuse.transport.channel import Channel
from goldrush.pm.fuse.transport.dispatcher import Handler
from goldrush.pm.restart.notes import Repeated
from goldrush.protocol.calls import CallError
from goldrush.protocol.feed import MAX_PATIENCE_SECONDS, Action, FeedPage, ReadFeed, SeenChange
from goldrush.protocol.records import Position
from goldrush.protocol.rows import ROOT

log = logging.getLogger(__name__)

RETRY_SECONDS = 1.0
MOVE_WAIT_SECONDS = 0.25  # for a directory's move to be repeated, before it is followed without
MAX_ATTEMPTS = 4  # at one change: each of its two names may be found to displace something
_CHILD = (sys.executable, "-Pm", "goldrush.pm.fuse.inotify.child")
_ON_PRESENT_NAME = {
    Action.MODIFY: Syscall.SET_MTIME,
    Action.ATTRIB: Syscall.SET_TIMES,
    Action.CLOSE_WRITE: Syscall.OPEN_AND_CLOSE,
}


class Replayer:
    """Invariant: changes are repeated one at a time, in order, and none of them twice.

    Only if the serving process ends in the middle of a page does the next repeat that page.

    Nothing that keeps the mount coherent waits for it without a time limit.
    """

    _child: trio.Process

    def __init__(self, channel: Channel, cache: KernelCache) -> None:
        self.cursor: Position | None = None  # the changes up to here have been repeated
        for note in channel.log.inherited:
            if isinstance(note, Repeated):
                self.cursor = note.cursor
        self._noted = [Repeated(self.cursor)] if self.cursor else []
        channel.log.sources.append(lambda: self._noted)
        self._channel = channel
        self._cache = cache
        self._stand_ins = StandIns(channel, cache)
        self._root = b""
        self._awaited_moves: dict[int, trio.Event] = {}
        cache.moves.before_following = self._let_move_be_repeated

    def wrap(self, handlers: Mapping[int, Handler]) -> dict[int, Handler]:
        return self._stand_ins.wrap(handlers)

    async def run(self) -> None:
        while True:
            pipe = subprocess.PIPE
            try:
                self._child = await trio.lowlevel.open_process(
                    _CHILD, stdin=pipe, stdout=pipe, cwd="/"
                )
                try:
                    await self._follow()
                finally:
                    self._child.kill()
            except (OSError, trio.BrokenResourceError) as error:
                log.error("the process that makes inotify events failed: %s", error)
            await trio.sleep(RETRY_SECONDS)

    async def _follow(self) -> None:
        has_complained = False
        while True:
            try:
                wanted = ReadFeed(ROOT, self.cursor, MAX_PATIENCE_SECONDS)
                page = await self._cache.pm.newer.read_feed(wanted)
            except CallError as error:
                if error.errno == errno.EOPNOTSUPP and not has_complained:
                    log.warning("there are no inotify events until the primary is upgraded")
                    has_complained = True
                await trio.sleep(RETRY_SECONDS)
                continue
            if self._child.poll() is not None:  # Its successor will repeat this page.
                raise OSError(f"it ended with status {self._child.returncode}")
            self.cursor, self._root = page.cursor, b""
            for script in self._scripts(page):
                self._root = self._root or os.fsencode(self._cache.moves.find_mount() or "")
                await self._repeat(script)
                if script.call is Syscall.RENAME:
                    self._awaited_moves.get(script.names[0].ino, trio.Event()).set()
            if self._root:
                await self._ask(None, [])
            if self.cursor is not None:
                self._noted = [Repeated(self.cursor)]
                self._channel.log.write(self._noted[0])

    def _scripts(self, page: FeedPage) -> Iterator[Script]:
        """A watch keeps its inode in the kernel, so changes to other inodes concern nobody."""
        nodes = self._cache.nodes
        others = (change for change in page.changes if not change.is_own)
        for _, alike in itertools.groupby(others, lambda one: (one.action, one.ino, one.place)):
            script = _script_for(next(alike))
            if any(one.directory in nodes or one.ino in nodes for one in script.names):
                yield script
        if page.missed:
            log.warning("inotify events were lost, so every directory is reported as changed")
            for ino in [ino for ino, node in nodes.items() if isinstance(node, DirectoryNode)]:
                yield Script(Syscall.SET_TIMES, [ScriptedName(ino, b".", Shown.PRESENT)])

    async def _repeat(self, script: Script) -> None:
        self._stand_ins.script = script
        try:
            for _ in range(MAX_ATTEMPTS):
                if (code := await self._attempt(script, script.call)) in (0, errno.EBUSY):
                    break
                if code != errno.ENOMEM:  # The kernel may have gone by a name in its cache.
                    await self._attempt(script, Syscall.LOOK_UP)
        finally:
            self._stand_ins.script = None
        await self._drop_detours(script)
        if code == errno.EBUSY:  # Report at least that something has happened there.
            await self._report_attributes(script)
        for one in script.names:
            if isinstance(one.may_displace, DirectoryNode) and code != errno.EBUSY:
                await self._ask(Syscall.LOOK_UP, [self._operand(one.directory, one.name)])

    async def _attempt(self, script: Script, call: Syscall) -> int:
        script.is_looking, operands = call is Syscall.LOOK_UP, []
        for one in script.names:
            one.answered, one.may_displace = False, one.displaced
            operands.append(operand := self._operand(one.directory, one.name))
            operand.displaced = one.displaced.ino if one.displaced else 0
            operand.displaces_directory = isinstance(one.displaced, DirectoryNode)
        return await self._ask(call, operands)

    async def _report_attributes(self, script: Script) -> None:
        self._stand_ins.script = Script(Syscall.SET_TIMES, [])
        try:
            for one in script.names:
                name = one.name if one.displaced else b"."
                await self._ask(Syscall.SET_TIMES, [self._operand(one.directory, name)])
        finally:
            self._stand_ins.script = None

    async def _drop_detours(self, script: Script) -> None:
        """A removed directory that was shown under a made-up name must not keep that name."""
        for number, directory in script.detours.items():
            if number == directory:
                name = self._stand_ins.detour_to(directory)
                await self._cache.purges.in_thread(partial(self._channel.drop_name, ROOT, name))

    def _operand(self, directory: int, name: bytes) -> Operand:
        known = directory if directory in self._cache.nodes else 0
        return Operand(known, self._stand_ins.detour_to(directory), name)

    async def _ask(self, call: Syscall | None, operands: list[Operand]) -> int:
        assert self._child.stdin is not None and self._child.stdout is not None
        step = ReplayStep(self._root, call, operands)
        await self._child.stdin.send_all(msgspec.json.encode(step) + b"\n")
        if answer := await self._child.stdout.receive_some(1):
            return answer[0]
        raise OSError(f"it ended with status {await self._child.wait()}")

    async def _let_move_be_repeated(self, ino: int) -> None:
        """A repeated rename moves the real directory, if that still has its old name."""
        repeated = self._awaited_moves.setdefault(ino, trio.Event())
        with trio.move_on_after(MOVE_WAIT_SECONDS):
            await repeated.wait()
        self._awaited_moves.pop(ino, None)


def _script_for(change: SeenChange) -> Script:
    place, old, is_directory = change.place, change.old_place, change.kind == stat.S_IFDIR
    assert place is not None  # because the whole volume is watched

    def named(shown: Shown, ino: int) -> ScriptedName:
        return ScriptedName(place.directory or ROOT, place.name, shown, ino, change.kind)

    if change.action is Action.CREATE:
        return Script(Syscall.MKDIR if is_directory else Syscall.MKNOD, [named(Shown.MISSING, 0)])
    if change.action is Action.DELETE:
        call = Syscall.RMDIR if is_directory else Syscall.UNLINK
        return Script(call, [named(Shown.DOOMED, change.ino)])
    if old is not None:
        source = ScriptedName(old.directory, old.name, Shown.MOVING, change.ino, change.kind)
        target = named(Shown.DOOMED if change.replaced else Shown.MISSING, change.replaced)
        return Script(Syscall.RENAME, [source, target])
    return Script(_ON_PRESENT_NAME[change.action], [named(Shown.PRESENT, change.ino)])
