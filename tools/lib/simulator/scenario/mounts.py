"""A mount as programs meet it: a caching kernel over a process manager, with each call recorded."""

import errno
import stat
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from random import Random

from fom.base.identity import Identity, Role
from goldrush.pm.manager import ProcessManager
from goldrush.pm.restart.log import REQUEST
from goldrush.pm.session.dead_sessions import SessionSecret
from goldrush.protocol.calls import KEEP_SIZE, PUNCH_HOLE, RENAME_WHITEOUT, CallError
from goldrush.protocol.locks import Lock, LockMode
from goldrush.protocol.records import BLOCK
from goldrush.protocol.rows import Inode
from tools.lib.simulator.checker import ops
from tools.lib.simulator.checker.history import History, RecordedCall, SessionLoss
from tools.lib.simulator.checker.ops import Attributes, FileId
from tools.lib.simulator.scenario.cluster import SimCluster
from tools.lib.simulator.scenario.queues import PRESENT_CALL
from tools.lib.simulator.scenario.serving import SupervisedServer
from tools.lib.simulator.world.clock import EventQueue
from tools.lib.simulator.world.processes import SimProcess

XATTR = b"user.note"
_LINGERING = ops.UnlinkOp | ops.RmdirOp | ops.RenameOp | ops.AppendOp | ops.WriteOp | ops.SetXattrOp


class CachingKernel:
    """It keeps attributes and names for as long as it is told, even while its mount is frozen."""

    def __init__(
        self, now: Callable[[], float], later: Callable[[Callable[[], None]], None]
    ) -> None:
        self.on_session_lost: Callable[[frozenset[int] | None], None] = lambda inos: None
        self._now = now
        self._later = later
        self._copies: dict[tuple[int, bytes | None], tuple[float, Attributes | None]] = {}

    def keep(self, ino: int, name: bytes | None, seen: Attributes | None, seconds: float) -> None:
        """An inode's attributes; or, given a name in it, whose that is."""
        self._copies[ino, name] = self._now() + seconds, seen

    def kept(self, ino: int) -> list[tuple[bytes | None, Attributes | None]]:
        return [
            (name, seen)
            for (owner, name), (until, seen) in self._copies.items()
            if owner == ino and self._now() < until
        ]

    def clear(self) -> None:
        self._copies = {}

    def drop(self, inos: Sequence[int], done: Callable[[], None]) -> None:
        def forget() -> None:
            self._copies = {key: copy for key, copy in self._copies.items() if key[0] not in inos}
            done()

        self._later(forget)

    def drop_all(self, done: Callable[[], None]) -> None:
        def forget() -> None:
            self.clear()
            done()

        self._later(forget)

    def grown(self, inode: Inode, done: Callable[[], None]) -> None:
        self._later(done)

    def directories_moved(self, inos: Sequence[int], done: Callable[[], None]) -> None:
        self._later(done)

    def acls_changed(self, inode: Inode, done: Callable[[], None]) -> None:
        self._later(done)

    def attached(self) -> None:
        """It follows no file, and keeps no paths."""

    def unlinked(self, ino: int) -> None:
        """It holds no inode but for a program."""

    def session_lost(self, inos: frozenset[int] | None) -> None:
        self.on_session_lost(inos)


class RecordedMount:
    server: SupervisedServer
    process: SimProcess  # the kernel, the supervisor and the programs, which outlive a server

    def __init__(self, cluster: SimCluster, history: History, name: str, host: str) -> None:
        self.name = name
        self.host = host
        # Per program, the files that it has open. A lost session closes them under it.
        self.descriptors: list[list[FileId]] = []
        self._cluster = cluster
        self._history = history
        self._holds: Counter[int] = Counter()
        world = cluster.world
        later = _sometimes_later(world.events, world.fork_random(), history.clock)
        self._kernel = CachingKernel(world.host(host).clock.now, later)
        self._kernel.on_session_lost = self._lose_session

    @property
    def pm(self) -> ProcessManager:
        return self.server.pm

    async def start(
        self,
        *,
        timeout: float | None = None,
        cache_inodes: int = 1000,
        dead: Sequence[SessionSecret] = (),
        writeback: bool = False,
    ) -> None:
        self.writeback = writeback
        if timeout is not None:
            self._history.timeouts[self.name] = timeout
        self.process = self._cluster.world.process(self.host, Identity(self.name, Role.MOUNT))
        self.server = SupervisedServer(
            self._cluster,
            self.name,
            self._hold_again,
            host=self.host,
            kernel=self._kernel,
            timeout=timeout,
            cache_inodes=cache_inodes,
            writeback=writeback,
        )
        await self.server.start(dead=dead)

    def _hold_again(self) -> None:
        for ino in +self._holds:
            self.pm.hold(ino)

    def open(self, files: list[FileId], file: FileId) -> None:
        files.append(file)
        self._holds[file.ino] += 1
        self.pm.hold(file.ino)

    def close(self, files: list[FileId], file: FileId) -> None:
        files.remove(file)
        self._holds[file.ino] -= 1
        if not self._holds[file.ino]:
            self.pm.release(file.ino)

    async def call(self, op: ops.Op) -> RecordedCall:
        """The files that it returns must be opened, if at all, before the next await."""
        call = self._history.begin(self.name, op)
        PRESENT_CALL.set((self._history, call))
        if isinstance(op, ops.ChangeOp):
            self._kernel.clear()
        try:
            # A file that a call returns must be held at once, and a lock must be used in time.
            may_linger = isinstance(op, _LINGERING)
            work = partial(perform, op=op)
            call.result, inodes = await self.server.request(work, may_linger=may_linger)
        except CallError as error:
            call.error, inodes = error.errno, []
        call.end = self._history.now()
        call.seen = tuple(map(attributes_of, inodes))
        for inode, seen in zip(inodes, call.seen, strict=True):
            self._kernel.keep(inode.ino, None, seen, self.pm.attr_lease(inode))
        if isinstance(op, ops.LookupOp) and not call.error:
            found = call.seen[0] if call.seen else None
            seconds = self.pm.name_lease(op.file.ino, op.name, found.file.ino if found else None)
            self._kernel.keep(op.file.ino, op.name, found, seconds)
        return call

    def peek(self, file: FileId) -> None:
        """Ask for all that the kernel would say of an inode without asking the mount."""
        for name, seen in self._kernel.kept(file.ino):
            op = ops.Stat(file) if name is None else ops.LookupOp(file, name)
            call = self._history.begin(f"{self.name}'s kernel", op)
            call.end = self._history.now()
            if seen is not None and name is None:
                call.seen = (seen,)
            elif seen is not None:
                call.result = seen.file

    def _lose_session(self, inos: frozenset[int] | None) -> None:
        self._cluster.world.trace.note(f"{self.name} learns that its session is lost")
        self._history.session_losses.append(SessionLoss(self.name, self._history.now(), inos))
        for files in self.descriptors:
            for file in [file for file in files if inos is None or file.ino in inos]:
                self.close(files, file)


def _sometimes_later(
    events: EventQueue, random: Random, now: Callable[[], float]
) -> Callable[[Callable[[], None]], None]:
    def later(action: Callable[[], None]) -> None:
        if random.random() < 0.8:
            action()
        else:
            events.at(now() + random.uniform(0, 0.03), action)

    return later


def attributes_of(inode: Inode) -> Attributes:
    """The workload gives each new inode its tag as its owner."""
    is_folder = stat.S_ISDIR(inode.mode)
    file = FileId(inode.ino, inode.uid, is_folder)
    return Attributes(file, inode.nlink, stat.S_IMODE(inode.mode), 0 if is_folder else inode.size)


async def _reserve_around(pm: ProcessManager, ino: int, offset: int, length: int) -> None:
    """The models cannot see a reservation. The final check of each plex audits its accounts."""
    request = REQUEST.set(0)  # It is no part of the request, which has one change of each kind.
    try:
        await pm.fallocate(ino, KEEP_SIZE, offset // 2, 2 * length + 4 * BLOCK)
    except CallError as error:
        if error.errno != errno.ENOSPC:
            raise
    finally:
        REQUEST.reset(request)


async def perform(pm: ProcessManager, op: ops.Op) -> tuple[object, list[Inode]]:
    """The answer in the models' terms, and the inodes that came with it."""

    def naming(inode: Inode | None) -> tuple[object, list[Inode]]:
        return (None, []) if inode is None else (attributes_of(inode).file, [inode])

    ino = op.file.ino
    match op:
        case ops.Stat():
            return None, [await pm.getattr(ino)]
        case ops.LookupOp(_, name):
            return naming(await pm.lookup(ino, name))
        case ops.ListOp():
            page = await pm.listing(ino, 0)
            names = sorted((each.name, attributes_of(each.inode).file) for each in page)
            return names, [each.inode for each in page]
        case ops.TmpfileOp(_, _, new):
            mode = ops.FILE_MODE | stat.S_IFREG
            return naming(await pm.newer.create_unnamed(ino, mode, new.tag, 0, linkable=True))
        case ops.CreateOp(_, name, new):
            mode = ops.FILE_MODE | (stat.S_IFDIR if new.is_folder else stat.S_IFREG)
            return naming(await pm.create(ino, name, mode, new.tag, 0, append=new.tag % 2 == 0))
        case ops.LinkOp(_, name, target):
            return naming(await pm.link(target.ino, ino, name))
        case ops.ReadOp(_, offset, length, direct):
            return await pm.read(ino, offset, length, direct=direct), []
        case ops.AppendOp(_, data, sync):
            return await pm.append(ino, data, sync=sync), []
        case ops.Truncate(_, size):
            return None, [await pm.setattr(ino, size=size)]
        case ops.Chmod(_, mode):
            return None, [await pm.setattr(ino, mode=mode)]
        case ops.GetXattr():
            return await pm.getxattr(ino, XATTR), []
        case ops.UnlinkOp(_, name):
            await pm.unlink(ino, name)
        case ops.RmdirOp(_, name):
            await pm.rmdir(ino, name)
        case ops.RenameOp(_, name, new_folder, new_name, flags, whiteout):
            bits, owner = (RENAME_WHITEOUT, whiteout.tag) if whiteout else (0, 0)
            await pm.rename(ino, name, new_folder.ino, new_name, flags | bits, owner)
        case ops.WriteOp(_, offset, data, sync):
            await pm.write(ino, offset, data, sync=sync)
        case ops.Punch(_, offset, length):
            await _reserve_around(pm, ino, offset, length)
            await pm.fallocate(ino, PUNCH_HOLE | KEEP_SIZE, offset, length)
        case ops.SetXattrOp(_, value, how):
            await pm.setxattr(ino, XATTR, value, int(how))
        case ops.RemoveXattr():
            await pm.removexattr(ino, XATTR)
        case ops.Fsync():
            await pm.fsync(ino)
        case ops.SetLockOp(_, owner, kind, start, end, flock, wait):
            await pm.lock(Lock(ino, owner, LockMode(kind), start, end, flock), wait)
        case _:
            raise TypeError(op)
    return None, []
