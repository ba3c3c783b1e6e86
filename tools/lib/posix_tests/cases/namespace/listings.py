"""Listings: a name that stays is listed exactly once, whatever happens to the others."""

import os
import shutil
import subprocess
import tempfile
from collections import Counter

from tools.lib.posix_tests.case import Mounts, case, case_for
from tools.lib.posix_tests.checks import Skipped, equal
from tools.lib.posix_tests.files import listing
from tools.lib.posix_tests.linux import Dirent, read_entries

DOTS = [".", ".."]

LIST_IN_C = rb"""
#include <dirent.h>
#include <errno.h>
#include <stdio.h>
int main(int count, char **words) {
    DIR *directory = opendir(words[1]);
    for (struct dirent *entry; errno = 0, entry = readdir(directory);)
        puts(entry->d_name);
    return errno;
}
"""


def populate(m: Mounts, count: int = 300) -> list[str]:
    names = [f"{number:04}-{'n' * (number % 90)}" for number in range(count)]
    for name in names:
        os.mknod(m.a / name)
    return names


def rest_of(fd: int) -> list[Dirent]:
    entries = []
    while batch := read_entries(fd):
        entries += batch
    return entries


def names_of(entries: list[Dirent]) -> list[str]:
    return [entry.name for entry in entries]


@case
def entries_give_the_right_inodes_and_types(m: Mounts) -> None:
    m.folder()
    m.file()
    os.symlink("folder", m.a / "link")
    entries = rest_of(os.open(m.b, os.O_RDONLY))
    equal(sorted(names_of(entries)), [*DOTS, "file", "folder", "link"])
    for entry in entries:
        equal((entry.name, entry.inode), (entry.name, os.lstat(f"{m.a}/{entry.name}").st_ino))
    kinds = {
        each.name: (each.is_dir(follow_symlinks=False), each.is_symlink())
        for each in os.scandir(m.b)
    }
    equal(kinds, {"file": (False, False), "folder": (True, False), "link": (False, True)})


@case
def a_long_listing_neither_skips_nor_repeats(m: Mounts) -> None:
    names = populate(m, 1200)
    fd = os.open(m.b, os.O_RDONLY)
    entries = read_entries(fd) + read_entries(fd)
    m.fault()
    equal(sorted(names_of(entries + rest_of(fd))), DOTS + names)


@case_for({"same_mount": False, "other_mount": True})
def removing_each_listed_name_empties_the_folder_in_one_pass(m: Mounts, other: bool) -> None:
    names, seen = populate(m), []
    fd = os.open(m.b, os.O_RDONLY)
    while batch := read_entries(fd):
        for name in names_of(batch):
            if name not in DOTS:
                os.unlink((m.a if other else m.b) / name)
                seen.append(name)
                if len(seen) == len(names) // 2:
                    m.fault()
    equal((sorted(seen), listing(m.a)), (names, []))


@case
def names_that_stay_are_listed_once_while_others_come_and_go(m: Mounts) -> None:
    names = populate(m)
    staying, leaving = names[::2], names[1::2]
    fd = os.open(m.b, os.O_RDONLY)
    seen: Counter[str] = Counter()
    while batch := read_entries(fd):
        seen.update(names_of(batch))
        for name in leaving[::15]:
            leaving.remove(name)
            os.unlink(m.a / name)
            os.mknod(m.a / f"{name[::-1]}-new")
    equal([name for name in staying if seen[name] != 1], [])
    equal([name for name, count in seen.items() if count > 1], [])


@case
def an_offset_stays_valid_when_earlier_names_go(m: Mounts) -> None:
    populate(m, 100)
    fd = os.open(m.b, os.O_RDONLY)
    entries = rest_of(fd)
    for entry in entries[:51]:
        if entry.name not in DOTS:
            os.unlink(m.a / entry.name)
    m.fault()
    os.lseek(fd, entries[50].offset, os.SEEK_SET)
    equal(names_of(rest_of(fd)), names_of(entries[51:]))


@case
def rewinding_shows_the_present(m: Mounts) -> None:
    old, _ = m.file("old")
    fd = os.open(m.b, os.O_RDONLY)
    equal(sorted(names_of(rest_of(fd))), [*DOTS, "old"])
    old.rename(m.a / "new")
    os.lseek(fd, 0, os.SEEK_SET)
    equal(sorted(names_of(rest_of(fd))), [*DOTS, "new"])


@case
def a_32_bit_program_can_list_a_directory(m: Mounts) -> None:
    """Without large-file support, it fails on an offset or inode number beyond 32 bits."""
    names = [str(number) for number in range(300)]
    for name in names:
        (m.a / name).touch()
    with tempfile.TemporaryDirectory() as scratch:
        program = os.path.join(scratch, "list")
        compiler = ["cc", "-m32", "-x", "c", "-o", program, "-"]
        if (
            not shutil.which("cc")
            or subprocess.run(compiler, input=LIST_IN_C, capture_output=True).returncode
        ):
            raise Skipped("needs a compiler for 32-bit programs")
        m.fault()
        listed = subprocess.run([program, m.b], capture_output=True, text=True)
    equal((listed.returncode, sorted(listed.stdout.split())), (0, sorted([".", "..", *names])))
