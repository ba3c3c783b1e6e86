"""The flags of `pwritev2` that override a descriptor's O_APPEND."""

import os
from functools import partial
from pathlib import Path

from tools.lib.posix_tests.case import Mounts, case, case_for
from tools.lib.posix_tests.checks import equal, optional
from tools.lib.posix_tests.processes import across

RWF_APPEND, RWF_NOAPPEND = 0x10, 0x20
ACCESS = {"write_only": os.O_WRONLY, "read_write": os.O_RDWR}


@case_for(ACCESS)
def noappend_writes_at_its_offset(m: Mounts, access: int) -> None:
    a, b = m.file()
    ours, theirs = os.open(a, access | os.O_APPEND), os.open(b, os.O_WRONLY | os.O_APPEND)
    os.write(ours, b"aaaa")
    os.write(theirs, b"bbbb")
    m.fault()
    with optional("RWF_NOAPPEND"):
        os.pwritev(ours, [b"X"], 4, RWF_NOAPPEND)  # where this mount last saw the end
    os.pwritev(ours, [b"Y"], 1, RWF_NOAPPEND)
    os.pwritev(ours, [b"Z"], 10, RWF_NOAPPEND)
    os.pwritev(ours, [b"end"], 0, 0)
    equal(b.read_bytes(), b"aYaaXbbb\0\0Zend")


@case_for(ACCESS)
def append_flags_from_two_mounts_lose_nothing(m: Mounts, access: int) -> None:
    a, b = m.file()
    opened: dict[Path, int] = {}

    def append(path: Path, letter: bytes, number: int) -> None:
        if path not in opened:
            opened[path] = os.open(path, access)
        os.pwritev(opened[path], [b"%s%06d\n" % (letter, number)], 0, RWF_APPEND)

    counts = across([partial(append, a, b"a"), partial(append, b, b"b")], m.fault)
    lines = a.read_bytes().split()
    for letter, count in zip((b"a", b"b"), counts, strict=True):
        expected = [b"%s%06d" % (letter, number) for number in range(count)]
        equal([line for line in lines if line.startswith(letter)], expected)


@case
def a_plain_write_at_the_old_end_is_not_an_append(m: Mounts) -> None:
    a, b = m.file(data=b"1234")
    fd = os.open(a, os.O_WRONLY)
    with open(b, "ab") as file:
        file.write(b"5678")
    os.pwrite(fd, b"X", 4)
    equal(b.read_bytes(), b"1234X678")
