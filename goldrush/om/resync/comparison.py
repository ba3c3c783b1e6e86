"""Finds out, in a few bytes, whether and how a range of rows differs on two plexes."""

from typing import NamedTuple

from xxhash import xxh3_64_digest, xxh3_128_digest

from goldrush.protocol.mirroring import Compare, Contrast, Difference
from goldrush.protocol.rows import encode
from goldrush.protocol.view import View
from goldrush.volume.ondisk.checksums import CHECKSUMS

RANGE = 512  # rows
FIRST_KEY = b"\x00"
END_KEY = b"\xff"  # after every table

_HASH = 8


class KeyRange(NamedTuple):
    """All the rows with start <= key < end, at one moment."""

    start: bytes
    end: bytes
    rows: list[tuple[bytes, bytes]]

    def compare(self, seed: int) -> Compare:
        return Compare(self.start, self.end, seed, xxh3_128_digest(encode(self.rows), seed))

    def hashes(self, seed: int) -> list[bytes]:
        return [xxh3_64_digest(encode(row), seed) for row in self.rows]

    def contrast(self, seed: int) -> Contrast:
        return Contrast(self.start, self.end, seed, b"".join(self.hashes(seed)))


def range_from(view: View, start: bytes, end: bytes = END_KEY, limit: int = RANGE) -> KeyRange:
    rows = view.scan(start, end, limit)
    return KeyRange(start, rows[-1][0] + b"\0" if len(rows) == limit else end, rows)


def is_equal(view: View, theirs: Compare) -> bool:
    ours = range_from(view, theirs.start, theirs.end, RANGE + 1)
    return ours.compare(theirs.seed) == theirs


def contrast(view: View, theirs: Contrast) -> Difference:
    ours = range_from(view, theirs.start, theirs.end, 2 * RANGE)
    own = dict(zip(ours.hashes(theirs.seed), ours.rows, strict=True))
    hashes = (theirs.hashes[at : at + _HASH] for at in range(0, len(theirs.hashes), _HASH))
    lacking = [place for place, each in enumerate(hashes) if own.pop(each, None) is None]
    surplus = {key: value if key[:1] == CHECKSUMS else b"" for key, value in own.values()}
    return Difference(ours.end, lacking, surplus)
