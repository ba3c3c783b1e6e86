"""Reading, writing, truncating and syncing."""

import ctypes
import errno
import os
import random
from functools import partial
from pathlib import Path

from tools.lib.posix_tests.case import Mounts, case
from tools.lib.posix_tests.checks import check, equal, fails
from tools.lib.posix_tests.files import KIB, MIB, contents, noise, open_rw
from tools.lib.posix_tests.processes import together


@case
def files_of_awkward_sizes_come_back_whole(m: Mounts) -> None:
    sizes = [edge + off for edge in (1, 4 * KIB, 64 * KIB, MIB) for off in (-1, 0, 1)] + [5 * MIB]
    for size in sizes:
        m.file(str(size), noise(size, size))
    m.fault()
    for size in sizes:
        equal((m.b / str(size)).stat().st_size, size)
        check((m.b / str(size)).read_bytes() == noise(size, size), f"{size} bytes differ")


@case
def reads_stop_at_the_end(m: Mounts) -> None:
    _, b = m.file(data=b"data")
    fd = open_rw(b)
    equal([os.pread(fd, 10, offset) for offset in (2, 4, MIB)], [b"ta", b"", b""])


@case
def what_was_cut_off_comes_back_as_zeros(m: Mounts) -> None:
    data = noise(200 * KIB)
    a, b = m.file(data=data)
    fd = open_rw(b)
    check(contents(fd) == data, "the data differs")
    os.truncate(a, 5000)
    os.truncate(a, len(data))
    check(contents(fd) == data[:5000].ljust(len(data), b"\0"), "old data came back")
    os.truncate(a, 10)
    os.pwrite(fd, b"end", 100)
    equal(a.read_bytes(), data[:10] + bytes(90) + b"end")


@case
def open_trunc_empties_the_same_inode(m: Mounts) -> None:
    a, b = m.file(data=b"data")
    fd = open_rw(b)
    equal(contents(fd), b"data")
    os.open(a, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
    equal((contents(fd), b.stat().st_ino), (b"", os.fstat(fd).st_ino))


@case
def descriptors_keep_their_direction_and_offset(m: Mounts) -> None:
    a, b = m.file(data=b"0123456789")
    reader, writer = os.open(b, os.O_RDONLY), os.open(a, os.O_WRONLY)
    with fails(errno.EBADF):
        os.write(reader, b"x")
    with fails(errno.EBADF):
        os.read(writer, 1)
    with fails(errno.EINVAL):
        os.ftruncate(reader, 0)
    os.write(writer, b"abc")
    equal(os.read(reader, 2), b"ab")
    m.fault()
    os.write(writer, b"de")
    equal(os.read(reader, 4), b"cde5")


@case
def every_way_to_sync_works(m: Mounts) -> None:
    a, b = m.file()
    for offset, flag in enumerate((os.O_SYNC, os.O_DSYNC, os.O_SYNC | os.O_APPEND, 0)):
        fd = os.open(a, os.O_WRONLY | flag)
        os.pwrite(fd, b"x", offset)
        os.fdatasync(fd)
        os.fsync(fd)
    os.fsync(os.open(b, os.O_RDONLY))
    os.fsync(os.open(m.a, os.O_RDONLY))
    equal(b.read_bytes(), b"xxxx")


@case
def vectored_and_in_kernel_copies_work(m: Mounts) -> None:
    data = noise(300 * KIB)
    os.writev(open_rw(m.file("source")[0]), [data[:5], data[5:]])
    source = open_rw(m.b / "source")
    copy, sent = open_rw(m.file("copy")[1]), open_rw(m.file("sent")[1])
    while ctypes.CDLL(None).copy_file_range(source, None, copy, None, ctypes.c_size_t(MIB), 0) > 0:
        pass
    os.lseek(source, 0, os.SEEK_SET)
    while os.sendfile(sent, source, None, MIB):
        pass
    for name in ("copy", "sent"):
        check((m.a / name).read_bytes() == data, f"{name} differs")


@case
def random_writes_and_truncates_from_both_mounts_match_a_model(m: Mounts) -> None:
    fds = [open_rw(path) for path in m.file()]
    model, dice = bytearray(), random.Random(1)
    for step in range(300):
        fd, offset = dice.choice(fds), dice.randrange(300 * KIB)
        model.extend(bytes(max(0, offset - len(model))))
        if dice.random() < 0.2:
            os.ftruncate(fd, offset)
            del model[offset:]
        else:
            data = dice.randbytes(dice.choice((1, 100, 4 * KIB, 70 * KIB)))
            equal(os.pwrite(fd, data, offset), len(data))
            model[offset : offset + len(data)] = data
        if step == 150:
            m.fault()
        start = dice.randrange(len(model) + 1)
        seen = os.pread(dice.choice(fds), 100 * KIB, start)
        check(seen == model[start : start + 100 * KIB], f"step {step}: wrong data at {start}")


@case
def writers_that_share_a_page_keep_each_others_bytes(m: Mounts) -> None:
    a, b = m.file(data=bytes(400))

    def fill(path: Path, first: int) -> None:
        fd = open_rw(path)
        for offset in range(first, 400, 2):
            os.pread(fd, 400, 0)
            os.pwrite(fd, b"%d" % first, offset)

    together([partial(fill, a, 0), partial(fill, b, 1)])
    equal((a.read_bytes(), b.read_bytes()), (b"01" * 200, b"01" * 200))
