"""How the drill's names and lines are spelled, for the work and its audit alike."""

import re
import zlib

SHARED_FILE = "lines"

_LINE = re.compile(rb"(\d{1,4}) (\d{1,12}) [0-9a-f]{8}\n")


def name_prefix(worker: int) -> str:
    return f"w{worker}-"


def format_line(worker: int, number: int) -> bytes:
    """The checksum keeps the pieces of two torn lines from passing as a third."""
    text = b"%d %d" % (worker, number)
    return b"%s %08x\n" % (text, zlib.crc32(text))


def parse_line(line: bytes) -> tuple[int, int] | None:
    """The worker and the number, or None if no worker writes such a line."""
    match = _LINE.fullmatch(line)
    if match is None:
        return None
    worker, number = int(match[1]), int(match[2])
    return (worker, number) if line == format_line(worker, number) else None
