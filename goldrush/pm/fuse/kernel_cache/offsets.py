"""Turns the 62-bit cookies of a listing into offsets that fit in 31 bits.

A 32-bit program without large-file support fails on any larger offset. FUSE does not say which
callers those are, and the kernel shares one cached listing among callers, so all get small offsets.
"""

from collections.abc import Callable

_SHIFT = 32  # a cookie's *prefix* is what is left of it: 30 bits
_FIRST_PREFIX = 3  # the offsets below are the start of a listing, and those of . and ..
_FIRST_SHARED = (1 << 30) + 4
_FIRST_WIDE = 1 << 31
MAX_SHARED = 1 << 20  # one directory of 47 million names has about this many


class ListingOffsets:
    """An entry's offset is its cookie's prefix, and means "after every name with this prefix".

    That would skip a later name with the same prefix. So an entry that is followed by one gets a
    number from a table, which means "after exactly this cookie". The invariant is that a listing
    which resumes at an entry's offset neither repeats a name, nor skips one that was there then.
    """

    def __init__(self, on_shared: Callable[[int], None] = lambda cookie: None) -> None:
        self.shared: list[int] = []  # the table
        self._on_shared = on_shared
        self._offsets: dict[int, int] = {}

    def offset_of(self, cookie: int, following: int | None) -> int:
        """`following` is the next entry's cookie, or None at the end of the directory."""
        if following is None or following >> _SHIFT != cookie >> _SHIFT:
            return _FIRST_PREFIX + (cookie >> _SHIFT)
        if cookie not in self._offsets:
            if len(self.shared) >= MAX_SHARED:
                return _FIRST_WIDE + cookie  # right for all but 32-bit programs, which get an error
            self.share(cookie)
            self._on_shared(cookie)
        return self._offsets[cookie]

    def share(self, cookie: int) -> None:
        self._offsets[cookie] = _FIRST_SHARED + len(self.shared)
        self.shared.append(cookie)

    def cookie_at(self, offset: int) -> int:
        """The cookie after which a listing resumes. An offset that we never gave is its end."""
        if offset < _FIRST_PREFIX:
            return 0
        if offset >= _FIRST_WIDE:
            return offset - _FIRST_WIDE
        if 0 <= offset - _FIRST_SHARED < len(self.shared):
            return self.shared[offset - _FIRST_SHARED]
        return ((offset - _FIRST_PREFIX + 1) << _SHIFT) - 1
