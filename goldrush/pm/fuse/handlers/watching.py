"""Lets a program read the change feed through the mount, with no credential of its own.

`goldrush watch` reads a made-up extended attribute of the directory. The attribute's name says
where in the feed to go on, and its value is the next page. The mount keeps nothing in between.
"""

import errno
import re

from goldrush.pm.fuse.transport.callers import groups_of
from goldrush.pm.fuse.transport.requests import GetXattrRequest
from goldrush.pm.manager import ProcessManager
from goldrush.protocol.calls import CallError
from goldrush.protocol.feed import CHANGES, MAX_PATIENCE_SECONDS, FeedReader, ReadFeed
from goldrush.protocol.records import Position
from goldrush.protocol.rows import encode

_CURSOR = re.compile(rb"(?:\.(\d{1,18})\.(\d{1,18}))?")


async def read_changes(pm: ProcessManager, request: GetXattrRequest) -> bytes:
    cursor = _CURSOR.fullmatch(request.name, len(CHANGES))
    if cursor is None:
        raise CallError(errno.EINVAL)
    after = Position(int(cursor[1]), int(cursor[2])) if cursor[1] else None
    reader = None
    if request.uid != 0:
        reader = FeedReader(request.uid, sorted({request.gid, *groups_of(request.pid)}))
    try:
        page = await pm.newer.read_feed(ReadFeed(request.ino, after, MAX_PATIENCE_SECONDS, reader))
    except CallError as error:
        if error.errno == errno.EOPNOTSUPP:  # which is what any other file system would say
            raise CallError(errno.EPROTONOSUPPORT) from None
        raise
    return encode(page)
