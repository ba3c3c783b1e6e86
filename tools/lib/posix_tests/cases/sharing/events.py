"""inotify events on B for the changes of A. A Goldrush mount gives them with `-o inotify`."""

import itertools
import os
import shutil
import subprocess
from pathlib import Path

from tools.lib.posix_tests import linux
from tools.lib.posix_tests.case import Mounts, case, need_root
from tools.lib.posix_tests.checks import Skipped, check, equal
from tools.lib.posix_tests.files import listing
from tools.lib.posix_tests.inotify import Inotify
from tools.lib.posix_tests.processes import together

_marks = itertools.count()


def watch(m: Mounts, *names: str) -> Inotify:
    """Watch B's folder and these names in it, once the events of earlier changes have passed."""
    if not m.inotify:
        raise Skipped("needs --inotify")
    events = Inotify()
    events.add(m.b)
    so_far(m, events)
    for name in names:
        events.add(m.b / name, f"[{name}]")
    return events


def so_far(m: Mounts, events: Inotify) -> list[str]:
    """Events come in order, so all have come once that of one more change has."""
    mark = f"mark{next(_marks)}"
    (m.a / mark).symlink_to("mark")
    return events.until(f"create {mark}")[:-1]


@case
def each_kind_of_change_gives_its_event(m: Mounts) -> None:
    events = watch(m)
    (m.a / "file").write_bytes(b"data")
    equal(events.until("close-write file"), ["create file", "modify file", "close-write file"])
    equal((m.b / "file").read_bytes(), b"data")
    m.fault()
    (m.a / "file").chmod(0o600)
    (m.a / "folder").mkdir()
    (m.a / "file").rename(m.a / "moved")
    (m.a / "moved").unlink()
    (m.a / "folder").rmdir()
    expected = ["attrib file", "create folder/", "from file", "to moved", "delete moved"]
    equal(so_far(m, events), [*expected, "delete folder/"])


@case
def changes_of_this_mount_are_not_reported_twice(m: Mounts) -> None:
    events = watch(m)
    (m.b / "folder").mkdir()
    (m.b / "folder").rmdir()
    equal(so_far(m, events), ["create folder/", "delete folder/"])


@case
def events_come_for_names_that_this_mount_has_looked_up_since(m: Mounts) -> None:
    events, expected = watch(m), []
    for number in range(10):
        (m.a / "name").symlink_to(f"{number}")
        equal(os.readlink(m.b / "name"), f"{number}")
        (m.a / "name").unlink()
        equal(os.path.lexists(m.b / "name"), False)
        expected += ["create name", "delete name"]
    equal(so_far(m, events), expected)


@case
def a_watched_file_hears_of_writes_and_of_its_replacement(m: Mounts) -> None:
    a, b = m.file(data=b"old")
    m.file("new", b"new")
    events = watch(m, "file")
    with open(a, "ab") as file:
        file.write(b"er")
    check("modify [file]" in events.until("close-write [file]"), "the write gave no event")
    (m.a / "new").rename(a)
    check("to file" in events.until("delete-self [file]"), "the rename gave no event")
    equal(b.read_bytes(), b"new")


@case
def a_program_that_is_written_can_run_at_once(m: Mounts) -> None:
    events = watch(m)
    (m.a / "idle").touch(0o755)
    equal(so_far(m, events), ["create idle", "close-write idle"])
    for number in range(5):
        shutil.copy("/bin/true", m.a / f"program{number}")
        for _ in range(10):
            subprocess.run([m.b / f"program{number}"], check=True)


@case
def a_watched_directory_hears_of_its_move_and_its_emptying(m: Mounts) -> None:
    m.folder()
    m.file("folder/file")
    events = watch(m, "folder")
    (m.a / "folder").rename(m.a / "moved")
    equal(so_far(m, events), ["from folder/", "to moved/", "move-self [folder]"])
    shutil.rmtree(m.a / "moved")
    equal(set(so_far(m, events)), {"delete [folder]file", "delete-self [folder]", "delete moved/"})


@case
def a_move_from_a_directory_that_is_gone_is_reported(m: Mounts) -> None:
    events = watch(m)
    (m.a / "deep/scratch").mkdir(parents=True)
    (m.a / "deep/scratch/link").symlink_to("target")
    (m.a / "deep/scratch/link").rename(m.a / "link")
    (m.a / "deep/scratch").rmdir()
    equal(so_far(m, events), ["create deep/", "to link"])


@case
def events_disturb_no_working_directory_and_no_mount(m: Mounts) -> None:
    need_root()
    events = watch(m)
    if not linux.enter_own_mount_namespace():
        raise Skipped("needs the right to mount")
    for number in range(100):  # These keep the later events waiting.
        (m.a / f"link{number}").symlink_to("target")
    (m.a / "home").mkdir()
    (m.a / "top/point").mkdir(parents=True)
    os.chdir(m.b / "home")
    linux.mount_tmpfs(m.b / "top/point")
    (m.b / "top/point/inside").touch()
    (m.a / "home").rename(m.a / "away")
    so_far(m, events)
    equal((Path.cwd(), listing(m.b / "top/point")), (m.b / "away", ["inside"]))
    equal(listing(m.a / "top/point"), ["inside"] if m.a.samefile(m.b) else [])


@case
def no_program_sees_the_past_while_events_are_made(m: Mounts) -> None:
    events = watch(m)

    def rounds(name: str) -> None:
        old, new = m.b / f"{name}-old", m.b / f"{name}-new"
        for number in range(2 * min(m.rounds, 20) + 5):
            (m.a / old.name).write_bytes(b"%d" % number)
            equal((old.read_bytes(), old.stat().st_nlink, new.exists()), (b"%d" % number, 1, False))
            (m.a / old.name).rename(m.a / new.name)
            equal((old.exists(), new.read_bytes()), (False, b"%d" % number))
            (m.a / new.name).unlink()
            equal((old.exists(), new.exists()), (False, False))

    together([lambda: rounds("one"), lambda: rounds("two")])
    deletes = [event for event in so_far(m, events) if event.startswith("delete")]
    check(deletes, "no events were made")
    equal([name for name in listing(m.a) if not name.startswith("mark")], [])
