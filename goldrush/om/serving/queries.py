"""Answering the calls that change nothing."""

import errno
import stat
from contextlib import suppress
from typing import Any

from fom.base.buffer import Buffer
from goldrush.fs import tree
from goldrush.fs.snapshots.browsing import BrowsingView, Unfinished
from goldrush.om.serving.session import InFlightCall, Session
from goldrush.om.serving.state import EpochState
from goldrush.om.serving.subtrees.confinement import Confinement
from goldrush.protocol import calls
from goldrush.protocol.calls import LISTING_PAGE, SMALL_FILE, Answer, CallError, Named, Usage
from goldrush.protocol.rows import Inode
from goldrush.protocol.snapshots.snapshot_rows import FIRST_SNAPSHOT_INO
from goldrush.protocol.view import CacheMiss, PlexFailure, View, totals_of

MAX_LOCATED_NAMES = 2048  # in one answer, which bounds its size and the time that it takes


def query(state: EpochState, call: InFlightCall[Any], view: View | None = None) -> None:
    if not call.connection.is_open:
        return
    session, message, log = call.session, call.message, state.log
    answer = Answer(log.position.number)
    data: Buffer = b""
    if view is None:
        view = state.view
        if session.snapshot or (state.history.horizon and _is_about_snapshot(message)):
            view = BrowsingView(state.history, session.snapshot)
    try:
        if session.confinement is not None:
            _confine(session.confinement, view, message)
        if isinstance(message, calls.StatFs):
            answer.usage = _usage(state, message.ino)
        elif isinstance(message, calls.Locate):
            answer.names = tree.names_up_to(
                view, _highest(session), message.inos, MAX_LOCATED_NAMES
            )
        elif isinstance(message, calls.ReadSmall):
            data = _small_files(view, message.inos, answer)
        else:
            data = _look(view, message, answer)
            if session.confinement is not None:
                session.confinement.hide_xattrs(answer)
                if data and not session.confinement.may_read(answer.inodes[-1]):
                    data = b""
    except CallError as error:
        answer.error = error.errno
    except Unfinished:
        state.timers.after(0, lambda: query(state, call, view))
        return
    except CacheMiss as miss:
        state.load(miss, lambda: query(state, call), lambda: refuse(state, call, errno.EIO))
        return
    held = () if session.snapshot else state.terms.holders
    if held and _waits_for_holder(state, call, answer):
        return
    # The holder of an inode may be ahead of this answer, so it must not cache it.
    grants = [
        (inode.ino, 0 if inode.ino in held else state.leases.grant(session, inode.ino))
        for inode in answer.inodes
    ]
    if isinstance(message, calls.Read) and grants and not grants[0][1] and not message.direct:
        state.leases.watch(session, message.ino)

    def reply() -> None:
        if call.connection.is_open:
            answer.leased = state.leases.still_hold(session, grants)
            if isinstance(message, calls.Lookup) and not answer.error and len(grants) == 1:
                _expect_create(state, call, answer)
            call.answer(answer, data)

    def reply_when_link_has_room() -> None:
        """Bulk data goes ahead in pieces. `reply` then shows any recall that has overtaken it."""
        nonlocal data
        if call.connection.has_room_for(data):
            reply()
        elif isinstance(message, calls.Lookup):
            data = b""  # The file's contents were only a guess at what the mount needs next.
            reply()
        else:
            call.connection.preload(data, reply)

    log.when_readable(reply_when_link_has_room if data else reply)


def refuse(state: EpochState, call: InFlightCall[Any], error: int) -> None:
    """An error shows the volume's state too, so it waits as any read does."""
    answer = Answer(state.log.position.number, error)
    state.log.when_readable(lambda: call.answer(answer))


def _waits_for_holder(state: EpochState, call: InFlightCall[Any], answer: Answer) -> bool:
    """The inode that it asks about may so far exist only in another mount's queue."""
    inos = [inode.ino for inode in answer.inodes]
    if answer.error:
        inos.append(getattr(call.message, "ino", 0))
    return state.terms.holds_up(call.session, inos, lambda: query(state, call))


def _confine(confinement: Confinement, view: View, message: Any) -> None:
    """Refuse a query that is out of bounds. One about many inodes only loses those that are."""
    if isinstance(message, calls.Locate | calls.ReadSmall):
        found = filter(None, (confinement.admitted(view, ino) for ino in message.inos))
        is_read = isinstance(message, calls.ReadSmall)
        message.inos = [each.ino for each in found if not is_read or confinement.may_read(each)]
    else:
        confinement.check_call(view, message)


def _highest(session: Session) -> int:
    """The directory above which the session is told no names."""
    subtree = session.row.subtree
    if subtree is None or not subtree.outer:
        return session.top
    return session.top - session.top % FIRST_SNAPSHOT_INO + subtree.outer


def _is_about_snapshot(message: Any) -> bool:
    """A directory of a snapshot never moves, so a `Locate` need not find it."""
    is_batch = isinstance(message, calls.ReadSmall) and message.inos
    return bool((message.inos[0] if is_batch else getattr(message, "ino", 0)) >= FIRST_SNAPSHOT_INO)


def _look(view: View, message: Any, answer: Answer) -> Buffer:
    inode = tree.inode_at(view, message.ino)
    answer.inodes.append(inode)
    if isinstance(message, calls.Read):
        return tree.read(view, tree.as_file(inode), message.offset, message.length)
    if isinstance(message, calls.Lookup):
        ino = tree.ino_named(view, tree.as_directory(inode).ino, message.name)
        answer.names.append(Named(inode.ino, message.name, ino))
        if ino:
            answer.inodes.append(tree.inode_at(view, ino))
            return _small_contents(view, answer.inodes[1])
    elif isinstance(message, calls.List):
        answer.names = tree.names_after(
            view, tree.as_directory(inode).ino, message.after, LISTING_PAGE
        )
        children = dict.fromkeys(named.ino for named in answer.names)
        answer.inodes += [tree.inode_at(view, ino) for ino in children]
    elif isinstance(message, calls.Seek):
        answer.value = tree.seek(view, tree.as_file(inode), message.offset, data=message.data)
    elif isinstance(message, calls.GetXattrs):
        answer.xattrs = tree.xattrs_of(view, inode)
    return b""


def _small_files(view: View, inos: list[int], answer: Answer) -> bytes:
    parts = []
    for ino in inos:
        if (inode := tree.find_inode(view, ino)) and (contents := _small_contents(view, inode)):
            answer.inodes.append(inode)
            parts.append(contents)
    return b"".join(parts)


def _small_contents(view: View, inode: Inode) -> Buffer:
    if stat.S_ISREG(inode.mode) and inode.size <= SMALL_FILE:
        with suppress(CacheMiss):
            return tree.read(view, inode, 0, inode.size)
    return b""


def _expect_create(state: EpochState, call: InFlightCall[Any], answer: Answer) -> None:
    """A lookup that finds nothing is often followed by a create, which a standing intent speeds."""
    session, directory = call.session, answer.inodes[0].ino
    if (
        answer.leased[0]
        and not session.read_only
        and not state.intents.has_one_on(session, directory)
    ):
        with suppress(PlexFailure):
            if inode := tree.find_inode(state.log.view, directory):
                answer.intents.append(state.intents.make(session, inode))


def _usage(state: EpochState, ino: int) -> Usage:
    total, free = state.disk_space()
    if state.settings.size_limit is not None:
        total, free = min(total, state.settings.size_limit), min(free, state.free_bytes())
    usage = Usage(total, max(free, 0), totals_of(state.log.view).inodes)
    inode = tree.find_inode(state.log.view, ino)
    return usage if inode is None else state.boundaries.narrowed(usage, inode)
