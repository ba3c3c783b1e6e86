"""The bugs that `plants` puts into O_TMPFILE, whiteouts and the change feed."""

from typing import Any

from fom.client.calls import Call
from goldrush.fs.edit import Edit
from goldrush.om.serving.changes import ChangeHandler
from goldrush.om.serving.feed.store import Feed
from goldrush.pm.session import inode_refs
from goldrush.protocol.calls import RENAME_WHITEOUT, Create, Rename
from goldrush.protocol.records import Position
from goldrush.protocol.rows import Inode

_earlier_result = ChangeHandler._earlier_result
_may_return = inode_refs._may_return
_rows_after = Feed.rows_after


def touch_without_counting(edit: Edit, inode: Inode) -> None:
    edit.touched, edit.before[inode.ino], edit.after[inode.ino] = inode.ino, inode, inode


def creates_return_no_orphan(call: Call[Any], inos: set[int]) -> bool:
    return not isinstance(call.message, Create) and _may_return(call, inos)


def whiteouts_have_never_happened(handler: ChangeHandler) -> int | None:
    result, message = _earlier_result(handler), handler._call.message
    if result is not None and isinstance(message, Rename) and message.flags & RENAME_WHITEOUT:
        message.once.intent = None
        return None
    return result


def rows_of_this_epoch(feed: Feed, position: Position, limit: int) -> object:
    return _rows_after(feed, max(position, Position(feed._log.epoch, 0)), limit)


def rows_from_the_cursor_on(feed: Feed, position: Position, limit: int) -> object:
    is_old = 0 < position.epoch < feed._log.epoch
    return _rows_after(feed, position._replace(number=position.number - is_old), limit)


def answer_before_the_commit(readers: Any, session: Any, request: Any, page: Any) -> None:
    request.reply(page)
