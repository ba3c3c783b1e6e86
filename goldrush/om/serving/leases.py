"""Cache leases: who may answer from a copy of an inode, and taking that back before a change.

A session has one lease in time, which covers all the inodes that it holds. A recall always goes
out before any later renewal, on the same connection, so no renewal extends a recalled inode.
"""

import itertools
import stat
from collections import Counter
from collections.abc import Callable, Collection, Iterable

from goldrush.fs.edit import Edit
from goldrush.om.serving.inode_barriers import InodeBarriers
from goldrush.om.serving.session import Session
from goldrush.om.serving.timers import CoalescedTimer, Timers
from goldrush.protocol.rows import Inode
from goldrush.protocol.sessions import AclsChanged, DirectoriesMoved, FollowSize, Grown, Recall
from goldrush.protocol.snapshots.snapshot_rows import FIRST_LISTING_INO

QUIET_SECONDS = 0.25  # seconds without a change, after which others may cache an inode again
# How long to wait for a mount that has no lease, but whose kernel uses something without a check.
RECALL_GRACE_SECONDS = 0.1
MOVE_GRACE_SECONDS = 1.0  # moving a directory in a kernel takes lookups, and so longer
MAX_RECALL = 4096  # inodes
MAX_FOLLOWED = 1 << 20  # files that one mount follows; Linux lets a process open no more
MAX_UNACKNOWLEDGED = 1 << 14  # recalls that one connection has not acknowledged
# A program that changes file after file of another mount's making usually goes on to the next.
STREAK_GAP, STREAK_START, NEIGHBOURS = 0.05, 3, 128

Notice = Recall | Grown | DirectoriesMoved | AclsChanged


class _Holder:
    def __init__(self, session: Session) -> None:
        self.session = session
        self.until = 0.0
        self.held: dict[int, int] = {}  # ino -> the grant's token; least recently asked for first
        self.watched: dict[int, None] = {}  # files that it has read without a lease
        self.followed: set[int] = set()  # open files whose growth it wants to hear of
        self.recalls: dict[int, Callable[[], None]] = {}  # not yet acknowledged
        self.unacknowledged = 0  # those, and the ones that have timed out
        self.streak = 0
        self.recalled_at = 0.0


class CacheLeases:
    """Invariant: when a change is appended, no other mount can answer from a copy of its inodes.

    Each has either acknowledged the recall, or its lease has run out.
    """

    def __init__(self, timers: Timers, barriers: InodeBarriers, counts: Counter[str]) -> None:
        self._timers = timers
        self._barriers = barriers
        self._counts = counts
        self._holders: dict[int, _Holder] = {}
        self._tokens = itertools.count(1)
        # ino -> until when, and the one session that is changing it (None if several are).
        self._contended: dict[int, tuple[float, Session | None]] = {}
        self._quiet_sweep = CoalescedTimer(timers, 4 * QUIET_SECONDS, self._forget_quiet_inodes)

    def reset(self, session: Session) -> None:
        """The mount says that it has no copies."""
        self.forget(session)
        self._holders[session.id] = _Holder(session)

    def forget(self, session: Session) -> None:
        if holder := self._holders.pop(session.id, None):
            for token in list(holder.recalls):
                self._timers.after(0, holder.recalls.pop(token))

    def extend(self, session: Session, seconds: float) -> None:
        holder = self._holders[session.id]
        holder.until = max(holder.until, self._timers.now() + seconds)

    def until(self, session: Session) -> float:
        holder = self._holders.get(session.id)
        return holder.until if holder else 0.0

    def grant(self, session: Session, ino: int, *, is_held: bool = False) -> int:
        """Let a session cache the inode as it is now. Returns a token for `still_hold`, or 0."""
        holder = self._holders[session.id]
        token = holder.held.pop(ino, 0)
        if not token:
            if not is_held and (ino in self._barriers.closed or self.is_contended(session, ino)):
                return 0
            if ino >= FIRST_LISTING_INO:  # so that taking a snapshot waits for no mount
                return 0
            if len(holder.held) >= session.cache_inodes:
                if not holder.held:
                    return 0
                oldest = min(len(holder.held) // 16 + 1, MAX_RECALL)
                self._recall(holder, list(itertools.islice(holder.held, oldest)))
            token = next(self._tokens)
        holder.held[ino] = token
        return token

    def grant_held(self, session: Session, ino: int) -> int:
        """The cache lease that goes with an exclusive one, and that is left when that ends."""
        self._holders[session.id].watched.pop(ino, None)
        return self.grant(session, ino, is_held=True)

    def is_used_unasked(self, session: Session, ino: int) -> bool:
        """Whether another mount's kernel must be told of each change before the change returns."""
        return any(
            ino in holder.watched or ino in holder.followed
            for holder in self._holders.values()
            if holder.session is not session
        )

    def still_hold(self, session: Session, grants: Iterable[tuple[int, int]]) -> list[bool]:
        """For each inode and token, whether no recall has come between the grant and now."""
        held = self._holders[session.id].held
        return [held.get(ino) == token for ino, token in grants]

    def watch(self, session: Session, ino: int) -> None:
        """The kernel keeps pages without a lease too, so it must hear of the next change."""
        holder = self._holders[session.id]
        if ino in holder.held:
            return
        holder.watched[ino] = None
        if len(holder.watched) > MAX_RECALL:
            self._notify(holder, Recall(list(holder.watched)), 0.0, lambda: None)
            holder.watched.clear()

    def follow(self, session: Session, message: FollowSize, inode: Inode | None) -> None:
        holder = self._holders[session.id]
        if message.size is None or inode is None:
            holder.followed.discard(message.ino)
        elif len(holder.followed) < MAX_FOLLOWED:
            holder.followed.add(inode.ino)
            if inode.size > message.size:
                self._notify(holder, Grown(inode), 0.0, lambda: None)

    def is_contended(self, session: Session, ino: int) -> bool:
        until, changer = self._contended.get(ino, (0.0, session))
        return changer is not session and until > self._timers.now()

    def recall_from_others(self, changer: Session | None, inos: Collection[int]) -> None:
        """Close these inodes' barriers until nobody but the changer can answer from a copy."""
        for holder in self._holders.values():
            if holder.session is not changer and (held := [i for i in inos if i in holder.held]):
                for ino in held:
                    self._contend(changer, ino)
                self._recall(holder, list(dict.fromkeys(held + self._neighbours(holder, held))))

    def recall_where(self, is_gone: Callable[[int], bool]) -> None:
        """Take inodes out of every mount's cache, with nothing waiting for that."""
        for holder in self._holders.values():
            inos = [ino for ino in holder.held if is_gone(ino)]
            for start in range(0, len(inos), MAX_RECALL):
                self._recall(holder, inos[start : start + MAX_RECALL])

    def changed(self, changer: Session | None, edit: Edit) -> "Countdown | None":
        """Tell the mounts whose kernels would not notice. The change's answer waits for them.

        A kernel uses mapped pages, an open file's size, a working directory's path and a cached ACL
        without asking its mount, so no lease can cover them.
        """
        inos, for_all = edit.before, _notices_for_all(edit)
        if self._contended:
            for ino in inos:
                if ino in self._contended:
                    self._contend(changer, ino)
        invalidations = None
        for holder in self._holders.values():
            if holder.session is not changer and (holder.watched or holder.followed or for_all):
                for notice in _take_notices(holder, edit, for_all):
                    invalidations = invalidations or Countdown()
                    self._notify(holder, notice, 0.0, invalidations.add())
        return invalidations

    def freed(self, inos: Collection[int]) -> None:
        for holder in self._holders.values():
            for ino in inos:
                holder.held.pop(ino, None)
                holder.watched.pop(ino, None)
                holder.followed.discard(ino)

    def _recall(self, holder: _Holder, inos: list[int]) -> None:
        for ino in inos:
            del holder.held[ino]
            self._barriers.close(ino)
        self._notify(holder, Recall(inos), holder.until, lambda: self._barriers.open(inos))

    def _notify(
        self, holder: _Holder, notice: Notice, deadline: float, done: Callable[[], None]
    ) -> None:
        """`done` runs once, and later: on the acknowledgement, or else at the deadline."""
        session, token = holder.session, next(self._tokens)
        assert session.connection is not None
        holder.recalls[token] = done

        def finish() -> None:
            if holder.recalls.pop(token, None):
                done()

        def acknowledged(*_: object) -> None:
            holder.unacknowledged -= 1
            finish()

        def give_up() -> None:
            session.unresponsive |= token in holder.recalls
            finish()

        self._counts["recalls"] += 1
        holder.unacknowledged += 1
        if holder.unacknowledged > MAX_UNACKNOWLEDGED:
            session.connection.close("it does not acknowledge recalls")
        session.connection.start(notice, acknowledged)
        if session.connection.is_open and not session.unresponsive:
            is_move = isinstance(notice, DirectoriesMoved)
            grace = MOVE_GRACE_SECONDS if is_move else RECALL_GRACE_SECONDS
            deadline = max(deadline, self._timers.now() + grace)
        self._timers.at(deadline, give_up)

    def _neighbours(self, holder: _Holder, inos: list[int]) -> list[int]:
        now = self._timers.now()
        holder.streak = holder.streak + 1 if now - holder.recalled_at < STREAK_GAP else 0
        holder.recalled_at = now
        if holder.session.unresponsive or (
            holder.session.connection and not holder.session.connection.is_open
        ):
            return list(itertools.islice(holder.held, MAX_RECALL))
        if holder.streak < STREAK_START:
            return []
        middle = max(inos)
        return [i for i in range(middle - NEIGHBOURS, middle + NEIGHBOURS) if i in holder.held]

    def _contend(self, changer: Session | None, ino: int) -> None:
        alone = changer is not None and not self.is_contended(changer, ino)
        self._contended[ino] = self._timers.now() + QUIET_SECONDS, changer if alone else None
        self._quiet_sweep.ask()

    def _forget_quiet_inodes(self) -> None:
        now = self._timers.now()
        self._contended = {ino: state for ino, state in self._contended.items() if state[0] > now}
        if self._contended:
            self._quiet_sweep.ask()


def _notices_for_all(edit: Edit) -> list[Notice]:
    notices: list[Notice] = []
    if edit.names:
        renamed = (edit.before[named.ino] for named in edit.names if named.ino in edit.before)
        if moved := [inode.ino for inode in renamed if stat.S_ISDIR(inode.mode)]:
            notices.append(DirectoriesMoved(moved))
    for ino, old in edit.before.items():
        new = edit.after.get(ino, old)
        if new.acl != old.acl or new.default_acl != old.default_acl:
            notices.append(AclsChanged(new))
    return notices


def _take_notices(holder: _Holder, edit: Edit, for_all: list[Notice]) -> list[Notice]:
    """What one mount must be told of a change. A watch ends once it has been used."""
    notices: list[Notice] = []
    if stale := [ino for ino in edit.before if ino in holder.watched]:
        for ino in stale:
            del holder.watched[ino]
        notices.append(Recall(stale))
    for ino, inode in edit.after.items():
        if ino in holder.followed and inode.size > edit.before[ino].size:
            notices.append(Grown(inode))
    # The root of a mounted snapshot has the live root's number, and none of its changes.
    if (connection := holder.session.connection) and not holder.session.snapshot:
        notices += [notice for notice in for_all if connection.knows(type(notice))]
    return notices


class Countdown:
    """Runs one action when all that it counts have finished."""

    def __init__(self) -> None:
        self._left = 0
        self._action: Callable[[], None] | None = None

    def add(self) -> Callable[[], None]:
        self._left += 1
        return self._finish

    def then(self, action: Callable[[], None]) -> None:
        self._action = action
        if not self._left:
            action()

    def _finish(self) -> None:
        self._left -= 1
        if not self._left and self._action:
            self._action()
