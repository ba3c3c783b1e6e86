"""What a process manager tells of its session, beside the file system calls themselves."""

from contextlib import suppress
from functools import partial

from fom.base.errors import UserError
from fom.client.locator import ServiceLocator
from fom.model.service import Service
from fom.rpc.message import ConnectionLost
from goldrush.pm.session.dead_sessions import SessionSecret
from goldrush.pm.session.session import MountSession
from goldrush.protocol import calls
from goldrush.protocol.calls import (
    Named,
)
from goldrush.protocol.rows import Inode
from goldrush.protocol.sessions import FollowSize


class SessionAccess:
    """The part of `ProcessManager` about its connection, and about what the kernel may keep."""

    def __init__(self, locator: ServiceLocator, session: MountSession) -> None:
        self._locator = locator
        self._session = session
        self._cache = session.cache
        self._lease = session.lease

    # The volume

    @property
    def service(self) -> Service | None:
        return self._locator.located.service if self._locator.located else None

    @property
    def is_connected(self) -> bool:
        return self._session.binding.calls.connection is not None

    def primary_knows(self, capability: str) -> bool:
        connection = self._session.binding.calls.connection
        return connection is not None and connection.knows(capability)

    @property
    def obstacle(self) -> str:
        """Why the nodes do not show this mount its volume, as when that has been deleted."""
        return self._locator.unknown

    @property
    def secret(self) -> SessionSecret | None:
        return self._session.secret

    async def session_changed(self) -> None:
        await self._session.changed.wait()

    def release_inherited(self, request: int) -> None:
        """A request of an earlier process has been handled again, and will make no more calls."""
        self._session.inherited.release(request)

    async def service_changed(self) -> None:
        await self._locator.changed()

    async def ready(self) -> None:
        """Wait until the mount is attached. Raises UserError if it never will be."""
        while not self._session.was_attached:
            if reason := self._session.refusal or self._locator.unknown:
                raise UserError(reason)
            await self._session.changed.wait()

    def counters(self) -> dict[str, int]:
        """How many of each call this mount has made, and of each message it has received."""
        return dict(self._session.counts)

    # What the kernel may keep

    def attr_lease(self, inode: Inode) -> float:
        """For how many seconds from now these attributes stay true, unless they are recalled."""
        cached = self._cache.get(inode.ino)
        return self._lease.left() if cached and cached.inode.counter == inode.counter else 0.0

    def name_lease(self, directory: int, name: bytes, ino: int | None) -> float:
        """For how many seconds from now this name surely leads to `ino`, unless it is recalled."""
        cached = self._cache.get(directory)
        return self._lease.left() if cached and cached.ino_named(name) == (ino or 0) else 0.0

    def leased_size(self, ino: int) -> int | None:
        """The file's size, if the primary will recall the file before another mount changes it."""
        cached = self._cache.get(ino)
        return cached.inode.size if cached else None

    def follow(self, ino: int, size: int | None) -> None:
        """Have `Kernel.grown` called whenever the file grows past `size`, or stop that with None.

        It lasts until the next `Kernel.attached`.
        """
        connection = self._session.binding.calls.connection
        if connection is not None and connection.knows(FollowSize):
            self._session.counts["FollowSize"] += 1
            send = partial(connection.send, FollowSize(ino, size))
            send()
            if (stream := self._session.stream) is not None and not stream.is_settled:
                stream.then(send)  # The primary may not have the file yet.

    async def locate(self, inos: list[int]) -> list[Named]:
        """The names of up to MAX_LOCATED directories, and of those above them.

        It is not retried, because the next primary may be too old to know the call. The result is
        then empty, and `Kernel.attached` follows.
        """
        connection = self._session.binding.calls.connection
        if connection is not None and connection.knows(calls.Locate):
            self._session.counts["Locate"] += 1
            with suppress(ConnectionLost):
                return (await connection.call(calls.Locate(inos))).names
        return []

    def hold(self, ino: int) -> None:
        """Keep an inode alive even if it loses its last name, until `release`.

        No await may come between the call that returned the inode and this.
        """
        self._session.inode_refs.held.add(ino)

    def release(self, ino: int) -> None:
        if self._session.inode_refs.release(ino):
            self._lease.renew_soon()
