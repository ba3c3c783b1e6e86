"""Answers the requests of the child that repeats changes, and changes nothing in the volume.

To remove a name that is gone already, the child must first find it. So its lookups are shown the
state before the change: the real inode if the kernel knows it, since someone may be watching that,
and otherwise a *stand-in* with a made-up number. The kernel shares those names with every program.
They are given with no timeout, so that any other program asks again, and is told the truth.
"""

import contextlib
import enum
import errno
import secrets
import stat
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from msgspec.structs import replace

from goldrush.pm.fuse.handlers.operations import caught_up
from goldrush.pm.fuse.inotify.steps import REPLAY_GID, Syscall
from goldrush.pm.fuse.kernel_cache.cache import KernelCache
from goldrush.pm.fuse.kernel_cache.nodes import DirectoryNode, Node
from goldrush.pm.fuse.transport import replies, requests
from goldrush.pm.fuse.transport.channel import Channel
from goldrush.pm.fuse.transport.dispatcher import Handler
from goldrush.pm.fuse.transport.wire import Opcode
from goldrush.protocol.calls import CallError
from goldrush.protocol.rows import ROOT, Inode

_NO_HANDLE = 0  # what the child's opens get; real handles are numbered from 1
_STAND_IN_SECONDS = 60.0

Work = Callable[[Any], Awaitable[bytes | None]]


class Shown(enum.Enum):
    """What a name must seem to the child."""

    MISSING = enum.auto()
    PRESENT = enum.auto()  # its inode is written, closed or given attributes
    MOVING = enum.auto()
    DOOMED = enum.auto()  # it is removed, or a rename replaces it


@dataclass
class ScriptedName:
    directory: int
    name: bytes
    shown: Shown
    ino: int = 0
    kind: int = stat.S_IFREG
    displaced: Node | None = None  # what the kernel would lose from its cache by this name's answer
    may_displace: Node | None = None  # the one of which the child checks that it is not in use
    answered: bool = False  # in the child's present call
    given: Node | None = None  # the real node, if that was the answer


@dataclass
class Script:
    """One change, as the child is to meet it."""

    call: Syscall
    names: list[ScriptedName]
    is_looking: bool = False  # the child only has the names looked up, and must not succeed
    detours: dict[int, int] = field(default_factory=dict)  # directories, by the kernel's numbers
    stand_ins: dict[int, Inode] = field(default_factory=dict)


class StandIns:
    """Invariant: no request of the child changes the volume, or leaves a name cached."""

    def __init__(self, channel: Channel, cache: KernelCache) -> None:
        self.script: Script | None = None
        self._channel = channel
        self._cache = cache
        self._nodes = cache.nodes
        self._detour_prefix = b".goldrush-%s-" % secrets.token_hex(8).encode()

    def detour_to(self, directory: int) -> bytes:
        """The name in the root under which the child finds a directory that has no path."""
        return self._detour_prefix + b"%d" % directory

    def wrap(self, handlers: Mapping[int, Handler]) -> dict[int, Handler]:
        """The mount's handlers, with the child's requests taken out."""
        wrapped = dict(handlers)

        def divert(opcode: Opcode, work: Callable[[Work, Any], Awaitable[bytes | None]]) -> None:
            wrapped[opcode] = handlers[opcode]._replace(work=partial(work, handlers[opcode].work))

        answers: dict[Opcode, Work] = {
            Opcode.MKNOD: self._create,
            Opcode.MKDIR: self._create,
            Opcode.UNLINK: self._remove,
            Opcode.RMDIR: self._remove,
            Opcode.RENAME: self._rename,
            Opcode.SETATTR: self._set_times,
            Opcode.OPEN: self._open,
        }
        for opcode, answer in answers.items():
            divert(opcode, partial(_choose, answer))
        divert(Opcode.LOOKUP, self._lookup)
        divert(Opcode.GETATTR, self._getattr)
        divert(Opcode.FLUSH, self._flush)
        divert(Opcode.RELEASE, self._release)
        return wrapped

    # Lookups

    async def _lookup(self, real: Work, request: requests.NameRequest) -> bytes | None:
        if request.gid == REPLAY_GID and (script := self.script) is not None:
            if request.ino == ROOT and request.name.startswith(self._detour_prefix):
                return await self._detour(script, int(request.name[len(self._detour_prefix) :]))
            if scripted := self._scripted(request.ino, request.name):
                return await self._show(script, scripted, real, request)
        body = await real(request)
        # The child's rename may be about to move this very entry, and its timeout with it.
        if body and self._scripted(request.ino, request.name):
            return replies.without_name_timeout(body)
        return body

    def _scripted(self, parent: int, name: bytes) -> ScriptedName | None:
        if self.script is None:
            return None
        place = self.script.detours.get(parent, parent), name
        return next((one for one in self.script.names if (one.directory, one.name) == place), None)

    async def _detour(self, script: Script, directory: int) -> bytes:
        """The kernel would move a real directory here, so only a removed one is shown."""
        inode = await self._known(directory)
        if inode is not None and not inode.nlink:
            script.detours[directory] = directory
            return self._real_entry(inode, links=2)
        stand_in = self._stand_in(script, stat.S_IFDIR)
        script.detours[stand_in.ino] = directory
        return replies.entry(stand_in.ino, stand_in, 0.0, _STAND_IN_SECONDS)

    async def _show(
        self, script: Script, scripted: ScriptedName, real: Work, request: requests.NameRequest
    ) -> bytes | None:
        directory = self._nodes.get(request.ino)
        assert directory is None or isinstance(directory, DirectoryNode)
        inode = None
        if scripted.shown is not Shown.MISSING:
            now = await self._cache.pm.lookup(directory.ino, scripted.name) if directory else None
            if now is None or now.ino != scripted.ino:
                inode = await self._known(scripted.ino)
            elif scripted.shown is Shown.PRESENT and not _is_program(script, now):
                return await real(request)
        held = directory.children.get(scripted.name) if directory else None
        if inode is not None and not _may_show(script, scripted, inode, held):
            inode = None
        scripted.given = self._nodes[inode.ino] if inode else None
        if directory is not None and held not in (None, scripted.given):
            if held is not scripted.may_displace:
                scripted.displaced = held
                raise CallError(errno.ENOMEM)  # the one error for which the kernel keeps the name
            self._cache.bind(directory, scripted.name, None)
        scripted.answered = True
        if scripted.shown is Shown.MISSING:
            return replies.missing(0.0)
        if inode is not None:
            return self._real_entry(inode, max(inode.nlink + (scripted.shown is Shown.DOOMED), 1))
        stand_in = self._stand_in(script, scripted.kind)
        return replies.entry(stand_in.ino, stand_in, 0.0, _STAND_IN_SECONDS)

    async def _known(self, ino: int) -> Inode | None:
        """The inode as it is now, if the kernel knows it."""
        if ino in self._nodes:
            with contextlib.suppress(CallError):
                inode = await self._cache.pm.getattr(ino)
                return inode if ino in self._nodes else None
        return None

    def _real_entry(self, inode: Inode, links: int) -> bytes:
        self._cache.nameless_entry(inode)
        return replies.entry(inode.ino, replace(inode, nlink=links), 0.0, 0.0)

    def _stand_in(self, script: Script, kind: int) -> Inode:
        """Only whether it is a directory shows in an event."""
        mode = (stat.S_IFDIR if kind == stat.S_IFDIR else stat.S_IFREG) | 0o700
        inode = Inode(self._cache.new_alias_number(), mode, 0, 0, 1, 0, 0, 0)
        script.stand_ins[inode.ino] = inode
        return inode

    # The calls themselves

    def _expect(self, *places: tuple[int, bytes]) -> Script:
        """The script, if the kernel is working on the very names that it was shown for this call.

        If it took one from its cache instead, ESTALE makes it look them all up and try again.
        """
        script = self.script
        if script is None or script.is_looking:
            raise CallError(errno.EPERM)
        for place in places:
            if (scripted := self._scripted(*place)) is None:
                raise CallError(errno.EPERM)
            if not scripted.answered:
                raise CallError(errno.ESTALE)
        return script

    async def _create(self, request: requests.MknodRequest | requests.MkdirRequest) -> bytes:
        script = self._expect((request.ino, request.name))
        stand_in = self._stand_in(script, script.names[0].kind)
        return replies.entry(stand_in.ino, stand_in, 0.0, _STAND_IN_SECONDS)

    async def _remove(self, request: requests.NameRequest) -> None:
        self._expect((request.ino, request.name))
        self._bind(request.ino, request.name, None)

    async def _rename(self, request: requests.RenameRequest) -> None:
        old, new = (request.ino, request.name), (request.new_directory, request.new_name)
        script = self._expect(old, new)
        self._bind(*old, None)
        self._bind(*new, script.names[0].given)

    async def _set_times(self, request: requests.SetAttrRequest) -> bytes:
        if stand_in := self._expect().stand_ins.get(request.ino):
            return replies.attributes(stand_in, _STAND_IN_SECONDS)
        node = self._nodes[request.ino]
        if isinstance(node, DirectoryNode):  # Catching up would wait for the lock that this holds.
            return self._cache.attributes(node, await self._cache.pm.getattr(node.ino))
        return self._cache.attributes(node, await caught_up(self._cache, node, request.pid))

    async def _open(self, request: requests.OpenRequest) -> bytes:
        self._expect()
        return replies.opened(_NO_HANDLE, direct_io=False, keep_pages=True)

    async def _getattr(self, real: Work, request: requests.GetAttrRequest) -> bytes | None:
        if self.script is not None and (stand_in := self.script.stand_ins.get(request.ino)):
            return replies.attributes(stand_in, _STAND_IN_SECONDS)
        return await real(request)

    async def _flush(self, real: Work, request: requests.FlushRequest) -> None:
        if request.handle != _NO_HANDLE:
            await real(request)

    async def _release(self, real: Work, request: requests.HandleRequest) -> None:
        if request.handle == _NO_HANDLE:
            self._channel.reply(request.unique)
        else:
            await real(request)

    def _bind(self, parent: int, name: bytes, node: Node | None) -> None:
        if isinstance(directory := self._nodes.get(parent), DirectoryNode):
            self._cache.bind(directory, name, node if node and node.ino in self._nodes else None)


def _choose(answer: Work, real: Work, request: requests.FuseRequest) -> Awaitable[bytes | None]:
    return answer(request) if request.gid == REPLAY_GID else real(request)


def _is_program(script: Script, inode: Inode) -> bool:
    """A program cannot start while it is open for writing, so the child opens a stand-in."""
    return script.call is Syscall.OPEN_AND_CLOSE and bool(inode.mode & 0o111)


def _may_show(script: Script, scripted: ScriptedName, inode: Inode, held: Node | None) -> bool:
    """Whether the child may meet a real inode under a name that it no longer has.

    A directory has only one name in the kernel, which `getcwd` gives. So a live one is shown only
    where the kernel has it anyway, and only in order to move it to a place that exists.
    """
    if not stat.S_ISDIR(inode.mode):
        return not _is_program(script, inode)
    if scripted.shown is Shown.DOOMED:
        return not inode.nlink
    is_there = held is not None and held.ino == inode.ino
    return scripted.shown is Shown.MOVING and is_there and not script.detours
