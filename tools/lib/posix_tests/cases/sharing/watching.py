"""`goldrush watch`, which only a Goldrush mount has."""

import contextlib
import itertools
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from goldrush.protocol.feed import CHANGES, decode_feed_page
from tools.lib.posix_tests.case import Mounts, User, acting_as, case, need_root
from tools.lib.posix_tests.checks import equal, optional
from tools.lib.posix_tests.processes import across


def position(folder: Path | str) -> tuple[int, int]:
    with optional("goldrush watch"):
        return decode_feed_page(os.getxattr(folder, CHANGES)).cursor


@contextlib.contextmanager
def watching(folder: Path) -> Iterator[Iterator[str]]:
    position(folder)
    command = [sys.executable, "-m", "goldrush", "watch", str(folder), "--json"]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdout=pipe, stderr=pipe, text=True) as process:
        assert process.stdout is not None and process.stderr is not None
        try:
            equal(process.stderr.readline(), f"watching {folder}\n")
            yield (
                " ".join(change[key] for key in ("event", "from", "path") if key in change)
                for change in map(json.loads, process.stdout)
            )
        finally:
            process.kill()


@case
def it_prints_each_kind_of_change_until_the_directory_is_gone(m: Mounts) -> None:
    a, b = m.folder()
    m.file("outside")
    with watching(b) as lines:
        (a / "sub").mkdir()
        (a / "sub/new\nfile").write_bytes(b"data")
        equal(
            list(itertools.islice(lines, 4)),
            [
                "create sub",
                *(f"{each} sub/new\nfile" for each in ("create", "modify", "close-write")),
            ],
        )
        m.fault()
        (b / "sub").rename(b / "moved")
        (a / "moved/new\nfile").chmod(0o600)
        (m.a / "outside").chmod(0o600)
        (m.a / "outside").rename(a / "in")
        (a / "moved/new\nfile").rename(a / "in")
        a.rename(m.a / "renamed")
        (m.a / "renamed/in").rename(m.a / "out")
        (m.b / "renamed/moved").rmdir()
        (m.a / "renamed").rmdir()
        expected = ["move sub moved", "attrib moved/new\nfile", "move-in in"]
        expected += ["move moved/new\nfile in", "move-out in", "delete moved", "delete ."]
        equal(list(lines), expected)


@case
def it_prints_each_change_once_and_in_order_through_a_fault(m: Mounts) -> None:
    def churn(folder: Path, name: str) -> None:
        (folder / name).mkdir()
        (folder / name).rmdir()

    a, b = m.folder()
    with watching(b) as lines:
        counts = across([lambda n: churn(a, f"a{n}"), lambda n: churn(b, f"b{n}")], m.fault)
        a.rmdir()
        seen = list(lines)
    equal(len(seen), 2 * sum(counts) + 1)
    for side, count in zip("ab", counts, strict=True):
        expected = [f"{event} {side}{n}" for n in range(count) for event in ("create", "delete")]
        equal([line for line in seen if f" {side}" in line], expected)


@case
def a_user_hears_nothing_of_directories_that_they_may_not_list(m: Mounts) -> None:
    need_root()
    cursor = position(m.b)
    m.folder("private", 0o700)
    (m.a / "private/secret").mkdir()
    (m.a / "private").chmod(0o755)
    (m.a / "private/public").mkdir()
    paths: list[bytes] = []
    with acting_as(User(60001, 60001), m.b):
        while b"private/public" not in paths:
            page = decode_feed_page(os.getxattr(".", CHANGES + b".%d.%d" % cursor))
            cursor = page.cursor
            paths += [change.place.path for change in page.changes if change.place]
    equal(set(paths), {b"private", b"private/public"})
