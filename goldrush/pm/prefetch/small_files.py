"""Fetches the small files of a listed directory together, once a program reads several of them."""

import stat
from itertools import islice

from goldrush.pm.cache.chunks import CHUNK_BYTES
from goldrush.pm.session.calls import QueryCall
from goldrush.pm.session.session import MountSession
from goldrush.protocol.calls import MAX_SMALL_FILES, SMALL_FILE, Answer, ReadSmall
from goldrush.protocol.rows import Inode

MISSES_BEFORE_PREFETCH = 3  # this many files of a listing are first read one by one
MAX_REMEMBERED_FILES = 4096


class _Page:
    """The small files of one page of a listing."""

    def __init__(self, inos: list[int]) -> None:
        self.unread = dict.fromkeys(inos)
        self.misses = 0


class SmallFilePrefetch:
    def __init__(self) -> None:
        self._pages: dict[int, _Page] = {}  # by inode

    def listed(self, inodes: list[Inode]) -> None:
        if len(self._pages) > MAX_REMEMBERED_FILES:
            self._pages = dict(islice(self._pages.items(), MAX_REMEMBERED_FILES // 2, None))
        page = _Page([i.ino for i in inodes if stat.S_ISREG(i.mode) and 0 < i.size <= SMALL_FILE])
        self._pages.update(dict.fromkeys(page.unread, page))

    def to_fetch_with(self, ino: int) -> list[int]:
        """Given a file whose data is not cached, the others that are worth fetching with it."""
        page = self._pages.pop(ino, None)
        if page is None or ino not in page.unread:
            return []
        del page.unread[ino]
        page.misses += 1
        others = (
            list(islice(page.unread, MAX_SMALL_FILES - 1))
            if page.misses > MISSES_BEFORE_PREFETCH
            else []
        )
        for other in others:
            del page.unread[other]
        return others


class ReadSmallCall(QueryCall):
    def __init__(self, session: MountSession, inos: list[int]) -> None:
        super().__init__(session, ReadSmall(inos))
        self.weight = CHUNK_BYTES

    def on_reply(self, result: Answer, data: memoryview) -> Answer:
        at = 0
        for inode in result.inodes:
            self.session.chunks.put(inode, 0, bytes(data[at : at + inode.size]))
            at += inode.size
        return super().on_reply(result, data)
