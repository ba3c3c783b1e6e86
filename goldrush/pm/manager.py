"""The file system calls of one mount, sent to whichever node is the volume's primary.

Every call may raise CallError, and can be cancelled. A cancelled change that was already sent may
still happen, but it is never sent again.
"""

import errno
import stat
from collections.abc import AsyncIterator, Awaitable, Sequence
from contextlib import asynccontextmanager

from fom.base.buffer import Buffer
from fom.client.locator import ServiceLocator
from fom.config import Config
from fom.machine import Machine
from fom.machine.clock import Clock
from goldrush.pm.cache.inodes import CachedInode
from goldrush.pm.kernel import Kernel
from goldrush.pm.newer_calls import NewerCalls
from goldrush.pm.options import Options
from goldrush.pm.prefetch.read_ahead import ReadAhead
from goldrush.pm.prefetch.small_files import ReadSmallCall, SmallFilePrefetch
from goldrush.pm.restart.log import RestartLog
from goldrush.pm.session.calls import (
    ChangeCall,
    LinkCall,
    LookupCall,
    QueryCall,
    ReadCall,
    ask,
    change,
)
from goldrush.pm.session.dead_sessions import SessionSecret
from goldrush.pm.session.locking import set_lock
from goldrush.pm.session.running import run_session
from goldrush.pm.session.session import MountSession
from goldrush.pm.session_access import SessionAccess
from goldrush.pm.write_behind.changer import WriteBehind
from goldrush.protocol import calls
from goldrush.protocol.calls import (
    MAX_TIME,
    NOW,
    Answer,
    CallError,
    Listed,
    Once,
    Usage,
    Writer,
)
from goldrush.protocol.locks import Lock
from goldrush.protocol.records import MAX_IO
from goldrush.protocol.rows import MAX_NAME, ROOT, Inode, cookie_of

__all__ = ["Options", "ProcessManager", "open_manager"]


@asynccontextmanager
async def open_manager(
    machine: Machine,
    config: Config,
    volume: str,
    kernel: Kernel,
    options: Options,
    *,
    log: RestartLog | None = None,
    dead: Sequence[SessionSecret] = (),
) -> AsyncIterator["ProcessManager"]:
    """Run a process manager. `run_session` explains the arguments, and how its session ends."""
    async with run_session(machine, config, volume, kernel, options, log, dead) as running:
        yield ProcessManager(*running, options, machine.clock)


class ProcessManager(SessionAccess):
    """Answers each call from the cache if it may, and otherwise asks the primary.

    Its invariant is that a result includes every change that had returned, on any mount, before the
    call began. So a cached inode is used only while the lease is valid, and is fetched from the
    cache again after every await.
    """

    def __init__(
        self, locator: ServiceLocator, session: MountSession, options: Options, clock: Clock
    ) -> None:
        super().__init__(locator, session)
        stream = session.stream
        self._write_behind = WriteBehind(session, stream, clock) if stream else None
        self.newer = NewerCalls(session, self._write_behind)
        self._read_ahead = ReadAhead(session, options.cache_bytes)
        self._small_files = SmallFilePrefetch()

    async def statfs(self, ino: int = ROOT) -> Usage:
        usage = (await self._ask(calls.StatFs(ino))).usage
        assert usage is not None
        return usage

    async def fsync(self, ino: int = ROOT) -> None:
        if self._write_behind is not None:
            await self._write_behind.fsync(ino)
        else:
            await self._ask(calls.Sync(ino))

    # Reading

    async def getattr(self, ino: int) -> Inode:
        if cached := await self._cached(ino):
            return cached.inode
        return (await self._ask(calls.GetAttr(ino))).inodes[0]

    async def lookup(self, directory: int, name: bytes) -> Inode | None:
        if len(name) > MAX_NAME:
            raise CallError(errno.ENAMETOOLONG)
        cached = await self._cached(directory)
        ino = cached.ino_named(name) if cached and stat.S_ISDIR(cached.inode.mode) else None
        if ino is None and cached and self._cache.is_worth_listing(cached):
            await self._prefetch_listing(directory)
            cached = await self._cached(directory)
            ino = cached.ino_named(name) if cached else None
        if ino == 0:
            return None
        if ino and (child := self._cache.get(ino)):
            return child.inode
        answer = await ask(self._session, LookupCall(self._session, calls.Lookup(directory, name)))
        return answer.inodes[1] if answer.names[0].ino else None

    async def listing(
        self, directory: int, after_cookie: int, enough: int = calls.LISTING_PAGE
    ) -> list[Listed]:
        """The next page of a directory, without . and .., or nothing at its end."""
        cached = await self._cached(directory)
        if cached and stat.S_ISDIR(cached.inode.mode):
            page = self._cache.listing(cached, after_cookie, enough)
            if page is not None:
                return page
        answer = await self._ask(calls.List(directory, after_cookie))
        self._small_files.listed(answer.inodes)
        inodes = {inode.ino: inode for inode in answer.inodes}
        return [Listed(cookie_of(one.name), one.name, inodes[one.ino]) for one in answer.names]

    async def read(self, ino: int, offset: int, length: int, *, direct: bool = False) -> bytes:
        if length > MAX_IO:
            raise CallError(errno.EINVAL)
        cached = await self._cached(ino)
        if cached and stat.S_ISREG(cached.inode.mode):
            if not direct:
                self._read_ahead.note(cached.inode, offset, length)
            while (
                cached and (arrival := self._read_ahead.arriving(ino, offset, length)) is not None
            ):
                await arrival.wait()
                cached = await self._cached(ino)
            found = self._session.chunks.read(cached.inode, offset, length) if cached else None
            if found is None and (others := self._small_files.to_fetch_with(ino)):
                await ask(self._session, ReadSmallCall(self._session, [ino, *others]))
                return await self.read(ino, offset, length, direct=direct)
            if found is not None:
                return found
        call = ReadCall(self._session, calls.Read(ino, offset, length, direct))
        await ask(self._session, call)
        return call.contents

    async def seek(self, ino: int, offset: int, data: bool) -> int:
        if offset < 0:
            raise CallError(errno.ENXIO)
        return (await self._ask(calls.Seek(ino, offset, data))).value

    async def getxattr(self, ino: int, name: bytes) -> bytes:
        value = (await self._xattrs(ino)).get(name)
        if value is None:
            raise CallError(errno.ENODATA)
        return value

    async def listxattr(self, ino: int) -> list[bytes]:
        return list(await self._xattrs(ino))

    # Changing

    async def create(
        self,
        directory: int,
        name: bytes,
        mode: int,
        uid: int,
        gid: int,
        *,
        rdev: int = 0,
        target: bytes = b"",
        append: bool = False,
        umask: int = 0,
    ) -> Inode:
        """Make an inode of any type, which `mode` gives."""
        kept, masked = mode & ~umask, mode & umask
        call = calls.Create(Once(), directory, name, kept, uid, gid, rdev, target, append, masked)
        answer = await self._change(call)
        return answer.require(answer.value)

    async def link(self, ino: int, directory: int, name: bytes) -> Inode:
        call = calls.Link(Once(), directory, name, ino)
        return (await self._change(call, kind=LinkCall)).require(ino)

    async def unlink(self, directory: int, name: bytes) -> None:
        await self._change(calls.Unlink(Once(), directory, name))

    async def rmdir(self, directory: int, name: bytes) -> None:
        await self._change(calls.Rmdir(Once(), directory, name))

    async def rename(
        self, directory: int, name: bytes, to: int, new: bytes, flags: int = 0, *owner: int
    ) -> None:
        """Give `name` the name `new` in the directory `to`. `owner` is a whiteout's uid and gid."""
        await self._change(calls.Rename(Once(), directory, name, to, new, flags, *owner))

    async def setattr(
        self,
        ino: int,
        *,
        mode: int | None = None,
        uid: int | None = None,
        gid: int | None = None,
        size: int | None = None,
        atime: int | None = None,
        mtime: int | None = None,
    ) -> Inode:
        call = calls.SetAttr(Once(), ino, mode, uid, gid, size, _clamp(atime), _clamp(mtime))
        return (await self._change(call)).require(ino)

    async def write(
        self,
        ino: int,
        offset: int,
        data: Buffer,
        *,
        sync: bool = False,
        writer: Writer | None = None,
        only_at_end: bool = False,
    ) -> None:
        """`writer` is given if the file must lose setuid and setgid. May raise ASK_AGAIN."""
        call = calls.Write(Once(), ino, offset, sync, writer is not None, writer, only_at_end)
        await self._change(call, data)

    async def append(
        self,
        ino: int,
        data: Buffer,
        *,
        sync: bool = False,
        writer: Writer | None = None,
        only_at: int | None = None,
    ) -> int:
        """Write at the end of the file, and return the offset at which the data went."""
        call = calls.Append(Once(), ino, sync, writer is not None, writer, only_at)
        return (await self._change(call, data)).value

    async def write_back(self, ino: int, offset: int, data: Buffer, over: Buffer | None) -> None:
        """Write mapped pages. Raises ASK_AGAIN if `over` is given and is not what they replace."""
        digest = b"" if over is None else calls.digest_of(over)
        await self._change(
            calls.Write(Once(), ino, offset, from_mapping=True, only_over=digest), data
        )

    async def fallocate(
        self, ino: int, mode: int, offset: int, length: int, writer: Writer | None = None
    ) -> None:
        await self._change(calls.Fallocate(Once(), ino, mode, offset, length, writer))

    async def setxattr(self, ino: int, name: bytes, value: bytes, flags: int = 0) -> None:
        await self._change(calls.SetXattr(Once(), ino, name, value, flags))

    async def removexattr(self, ino: int, name: bytes) -> None:
        await self._change(calls.SetXattr(Once(), ino, name, None))

    # Locks

    async def lock(self, lock: Lock, wait: bool) -> None:
        await set_lock(self._session, lock, wait)

    async def test_lock(self, lock: Lock) -> Lock | None:
        return (await self._ask(calls.TestLock(lock))).lock

    def holds_locks(self, ino: int, owner: int, flock: bool) -> bool:
        """Whether the owner holds a lock on the inode, or may do so once its calls are answered."""
        key, locks = (ino, owner, flock), self._session.locks
        return key in locks.held or key in locks.asking

    def lock_owners(self) -> set[tuple[int, int, bool]]:
        """The inode, the owner and whether by flock, of each lock that is held."""
        return set(self._session.locks.held)

    async def _cached(self, ino: int) -> CachedInode | None:
        """The cached inode, if it may be used now. If the lease has lapsed, it is renewed first."""
        self._lease.note_use()
        cached = self._cache.get(ino)
        if cached is None or self._lease.left():
            return cached
        await ask(self._session, self._lease.renewal(lease=True))
        return self._cache.get(ino) if self._lease.left() else None

    async def _prefetch_listing(self, directory: int) -> None:
        try:
            self._small_files.listed((await self._ask(calls.List(directory, 0))).inodes)
        except CallError as error:
            if error.errno != errno.ESTALE:  # in a damaged tree, that may be about another name
                raise

    async def _xattrs(self, ino: int) -> dict[bytes, bytes]:
        if cached := await self._cached(ino):
            if not cached.inode.xattrs:
                return {}
            if cached.xattrs is not None:
                return cached.xattrs
        return (await self._ask(calls.GetXattrs(ino))).xattrs or {}

    async def _ask(self, message: calls.Query | calls.Sync | calls.TestLock) -> Answer:
        return await ask(self._session, QueryCall(self._session, message))

    def _change(
        self, message: calls.Change, data: Buffer = b"", kind: type[ChangeCall] = ChangeCall
    ) -> Awaitable[Answer]:
        if len(data) > MAX_IO:
            raise CallError(errno.EINVAL)
        if self._write_behind is not None:
            return self._write_behind.change(message, data, kind)
        return change(self._session, message, data, kind)


def _clamp(time: int | None) -> int | None:
    return time if time is None or time == NOW else min(max(time, NOW + 1), MAX_TIME)
