"""`mmap`, and running programs from the volume."""

import errno
import mmap
import os
import shutil
import subprocess

from tools.lib.posix_tests.case import Mounts, case
from tools.lib.posix_tests.checks import check, equal, fails
from tools.lib.posix_tests.files import KIB, contents, noise, open_rw


@case
def a_shared_mapping_shows_elsewhere_after_msync(m: Mounts) -> None:
    expected = bytearray(noise(100 * KIB + 7))
    writer, reader = (open_rw(path) for path in m.file(data=bytes(expected)))
    check(contents(reader) == expected, "the data differs")
    with mmap.mmap(writer, 0) as mapped:
        for offset in (0, 4 * KIB - 2, len(expected) - 4):
            mapped[offset : offset + 4] = expected[offset : offset + 4] = b"mmap"
        m.fault()
        mapped.flush()
        check(contents(reader) == expected, "the mapped writes do not show")


@case
def a_mapping_and_calls_on_one_mount_agree_at_once(m: Mounts) -> None:
    fd = open_rw(m.file(data=bytes(8))[0])
    with mmap.mmap(fd, 0) as mapped:
        mapped[:3] = b"map"
        equal(os.pread(fd, 3, 0), b"map")
        os.pwrite(fd, b"call", 4)
        equal(mapped[:], b"map\0call")


@case
def a_new_mapping_shows_the_other_mounts_write(m: Mounts) -> None:
    a, b = m.file(data=b"----")
    for data in (b"1111", b"2222", b"3333"):
        os.pwrite(open_rw(a), data, 0)
        with mmap.mmap(open_rw(b), 0) as mapped:
            equal(mapped[:], data)


@case
def a_private_mapping_changes_nothing(m: Mounts) -> None:
    a, b = m.file(data=b"data")
    with mmap.mmap(open_rw(a), 0, flags=mmap.MAP_PRIVATE) as mapped:
        mapped[:] = b"mine"
        mapped.flush()
    equal((a.read_bytes(), b.read_bytes()), (b"data", b"data"))


@case
def a_mapped_write_lands_in_place_though_the_file_is_open_for_append(m: Mounts) -> None:
    a, b = m.file(data=b"data")
    fd = open_rw(a)
    os.open(a, os.O_RDWR | os.O_APPEND)
    with mmap.mmap(fd, 0) as mapped:
        mapped[:2] = b"DA"
        mapped.flush()
    equal(b.read_bytes(), b"DAta")


@case
def a_script_runs_once_it_is_executable_and_as_last_written(m: Mounts) -> None:
    a, b = m.file(data=b"#!/bin/sh\necho one\n")
    with fails(errno.EACCES):
        subprocess.run([b])
    a.chmod(0o755)
    equal(subprocess.check_output([b]), b"one\n")
    a.write_bytes(b"#!/bin/sh\necho two\n")
    equal(subprocess.check_output([b]), b"two\n")


@case
def a_program_keeps_running_when_its_file_is_removed(m: Mounts) -> None:
    shutil.copy("/bin/sh", m.a / "sh")
    program = m.b / "sh"
    with subprocess.Popen(
        [program, "-c", "echo up; read word; echo $word $((6 * 7))"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    ) as process:
        assert process.stdout is not None
        equal(process.stdout.readline(), b"up\n")
        with fails(errno.ETXTBSY):
            os.open(program, os.O_WRONLY)
        (m.a / "sh").unlink()
        m.fault()
        equal(process.communicate(b"still\n")[0], b"still 42\n")
