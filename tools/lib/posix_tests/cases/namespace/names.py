"""Making and removing names, and the errors for each way of getting it wrong."""

import errno
import os
import stat
from collections.abc import Callable
from pathlib import Path

from tools.lib.posix_tests.case import Mounts, case, case_for
from tools.lib.posix_tests.checks import check, equal, fails
from tools.lib.posix_tests.files import listing

# They run in a folder that has a file named "source".
MAKERS: dict[str, Callable[[str], object]] = {
    "create": lambda name: os.close(os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL)),
    "mkdir": os.mkdir,
    "mkfifo": os.mkfifo,
    "symlink": lambda name: os.symlink("target", name),
    "link": lambda name: os.link("source", name),
}
USERS: dict[str, Callable[[str], object]] = {
    "open": lambda name: os.open(name, os.O_RDONLY),
    "stat": os.lstat,
    "unlink": os.unlink,
    "rmdir": os.rmdir,
    "readlink": os.readlink,
    "chmod": lambda name: os.chmod(name, 0o600),
    "truncate": lambda name: os.truncate(name, 0),
    "rename": lambda name: os.rename(name, "new"),
    "link": lambda name: os.link(name, "new"),
}


@case_for(MAKERS)
def a_name_is_made_once(m: Mounts, make: Callable[[str], object]) -> None:
    m.file("source")
    os.chdir(m.a)
    make("new")
    equal(os.lstat(m.b / "new").st_mode, os.lstat("new").st_mode)
    equal(os.lstat(m.b / "new").st_ino, os.lstat("new").st_ino)
    os.mkdir("folder")
    os.symlink("nowhere", "dangling")
    os.chdir(m.b)
    for taken in ("new", "source", "folder", "dangling", "."):
        with fails(errno.EEXIST):
            make(taken)
    equal(listing("."), ["dangling", "folder", "new", "source"])


@case_for(MAKERS | {f"existing_{label}": use for label, use in USERS.items()})
def bad_paths_are_refused(m: Mounts, call: Callable[[str], object]) -> None:
    m.file("source")
    os.symlink("loop", m.a / "loop")
    os.chdir(m.b)
    for path, code in {
        "missing/name": errno.ENOENT,
        "": errno.ENOENT,
        "source/name": errno.ENOTDIR,
        "loop/name": errno.ELOOP,
        "n" * 256: errno.ENAMETOOLONG,
        "n/" * 2048 + "n": errno.ENAMETOOLONG,
    }.items():
        with fails(code):
            call(path)
    equal(listing(m.a), ["loop", "source"])


@case
def a_removed_name_is_missing_for_every_call(m: Mounts) -> None:
    os.chdir(m.b)
    for use in USERS.values():
        a, b = m.file()
        b.stat()
        a.unlink()
        with fails(errno.ENOENT):
            use("file")


@case
def a_folder_is_not_a_file(m: Mounts) -> None:
    _, folder = m.folder()
    for flags in (os.O_WRONLY, os.O_RDWR, os.O_RDONLY | os.O_CREAT):
        with fails(errno.EISDIR):
            os.open(folder, flags)
    with fails(errno.EISDIR):
        os.read(os.open(folder, os.O_RDONLY), 1)
    with fails(errno.EISDIR):
        os.truncate(folder, 0)
    with fails(errno.EISDIR, errno.EPERM):
        folder.unlink()
    with fails(errno.EPERM):
        os.link(folder, m.b / "link")


@case
def a_file_is_not_a_folder(m: Mounts) -> None:
    _, file = m.file()
    with fails(errno.ENOTDIR):
        file.rmdir()
    with fails(errno.ENOTDIR):
        os.open(file, os.O_RDONLY | os.O_DIRECTORY)
    with fails(errno.ENOTDIR):
        os.stat(f"{file}/")
    with fails(errno.EINVAL):
        os.readlink(file)


@case
def only_an_empty_folder_is_removed(m: Mounts) -> None:
    a, b = m.folder()
    equal(listing(b), [])
    (a / "child").touch()
    with fails(errno.ENOTEMPTY, errno.EEXIST):
        b.rmdir()
    (a / "child").unlink()
    with fails(errno.EINVAL):
        os.rmdir(f"{b}/.")
    b.rmdir()
    check(not a.exists(), "the folder is still there")


@case
def nothing_is_made_in_a_removed_folder(m: Mounts) -> None:
    a, b = m.folder()
    fd = os.open(b, os.O_RDONLY)
    a.rmdir()
    a.mkdir()
    with fails(errno.ENOENT, errno.ESTALE):
        os.open("file", os.O_WRONLY | os.O_CREAT, dir_fd=fd)
    with fails(errno.ENOENT, errno.ESTALE):
        os.mkdir("folder", dir_fd=fd)
    equal(listing(a), [])


@case
def a_name_may_change_its_type(m: Mounts) -> None:
    a, b = m.file("name")
    check(b.is_file(), "not a file")
    a.unlink()
    a.mkdir()
    (b / "child").touch()
    (a / "child").unlink()
    a.rmdir()
    a.symlink_to("target")
    equal(os.readlink(b), "target")


@case
def symlinks_keep_their_text(m: Mounts) -> None:
    for number, text in enumerate(["t", "/no/such//path/../", "\udcff\n", "t" * 4095]):
        os.symlink(text, m.a / str(number))
        equal(os.readlink(m.b / str(number)), text)
        seen = os.lstat(m.b / str(number))
        equal((stat.filemode(seen.st_mode), seen.st_size), ("lrwxrwxrwx", len(text)))


@case
def symlinks_are_followed_only_where_asked(m: Mounts) -> None:
    os.symlink("target", m.a / "link")
    link = m.b / "link"
    with fails(errno.ENOENT):
        link.stat()
    link.write_bytes(b"through")
    equal((m.a / "target").read_bytes(), b"through")
    with fails(errno.ELOOP):
        os.open(link, os.O_RDONLY | os.O_NOFOLLOW)
    link.unlink()
    equal(listing(m.a), ["target"])


@case
def any_bytes_make_a_name(m: Mounts) -> None:
    names = [b"x%c" % byte for byte in range(1, 256) if byte != ord("/")]
    names += [b" ", b"...", b"-rf", b"\xff" * 255, b"\xc0\xaf", b"\xed\xa0\x80", b"%2F", b"'; --"]
    names += [text.encode() for text in ("\u00e9", "e\u0301", "\U0001f600" * 63, "CON", "con")]
    names += [b".fuse_hidden0001", b"lost+found"]
    for name in names:
        (m.a / os.fsdecode(name)).write_bytes(name)
    m.fault()
    equal(sorted(os.listdir(bytes(m.b))), sorted(names))
    for name in names:
        equal((m.b / os.fsdecode(name)).read_bytes(), name)


@case
def folders_nest_deeper_than_a_path_may_be_long(m: Mounts) -> None:
    name, depth = "d" * 200, 30
    os.chdir(m.a)
    for _ in range(depth):
        os.mkdir(name)
        os.chdir(name)
    Path("leaf").write_bytes(b"deep")
    os.chdir(m.b)
    for _ in range(depth):
        os.chdir(name)
    equal(Path("leaf").read_bytes(), b"deep")


@case
def statfs_is_plausible(m: Mounts) -> None:
    seen = os.statvfs(m.b)
    equal(seen.f_namemax, 255)
    check(seen.f_frsize > 0 and 0 < seen.f_bavail <= seen.f_bfree <= seen.f_blocks, str(seen))
