"""The calls that a primary of the first release lacks. Such a primary gives EOPNOTSUPP."""

import errno

from goldrush.pm.session.calls import FeedCall, NewerChangeCall, QueryCall, ask, change
from goldrush.pm.session.session import MountSession
from goldrush.pm.write_behind.changer import WriteBehind
from goldrush.protocol import calls
from goldrush.protocol.calls import CallError, Once, Writer
from goldrush.protocol.features import Feature
from goldrush.protocol.feed import FeedPage, ReadFeed
from goldrush.protocol.rows import Inode
from goldrush.protocol.snapshots.snapshot_rows import FIRST_LISTING_INO


class NewerCalls:
    """The part of `ProcessManager` for ACLs, O_TMPFILE, snapshots and the change feed."""

    def __init__(self, session: MountSession, write_behind: WriteBehind | None) -> None:
        self._write_behind = write_behind
        self._session = session

    def was_on(self, feature: Feature) -> bool:
        """Whether the volume used a feature when this mount last attached."""
        return feature.name in self._session.features

    async def set_acl(
        self,
        ino: int,
        acl: bytes,
        *,
        default: bool = False,
        drop_setgid: bool = False,
        writer: Writer | None = None,
    ) -> Inode:
        """Set an ACL, or remove it if `acl` is empty. With a `writer` it may raise ASK_AGAIN."""
        call = calls.SetAcl(Once(), ino, default, acl, drop_setgid, writer)
        return (await change(self._session, call, kind=NewerChangeCall)).require(ino)

    async def create_unnamed(
        self, directory: int, mode: int, uid: int, gid: int, *, umask: int = 0, linkable: bool
    ) -> Inode:
        """Make a file with no name. It is freed unless it is held before the next await."""
        call = calls.Create(Once(), directory, b"", mode & ~umask, uid, gid, masked=mode & umask)
        call.unnamed, call.linkable = True, linkable
        try:
            answer = await change(self._session, call)
        except CallError as error:
            if error.errno == errno.EINVAL:
                raise CallError(errno.EOPNOTSUPP) from None
            raise
        return answer.require(answer.value)

    def closed_after_writing(self, ino: int) -> None:
        """Put the close into the change feed, if that is on. Nobody waits for the answer."""
        if self._session.is_watched:
            if self._write_behind is not None and self._write_behind.queue_close(ino):
                return
            self._session.counts["CloseWritten"] += 1
            call = NewerChangeCall(self._session, calls.CloseWritten(Once(), ino))
            self._session.binding.calls.start(call)

    async def snapshots_of(self, top: int) -> Inode | None:
        """The directory that lists this directory in each snapshot, if there is any snapshot."""
        try:
            call = QueryCall(self._session, calls.GetAttr(FIRST_LISTING_INO | top))
            return (await ask(self._session, call)).inodes[0]
        except CallError as error:
            if error.errno != errno.ESTALE:
                raise
            return None

    async def read_feed(self, message: ReadFeed) -> FeedPage:
        return await FeedCall(self._session, message).page()
