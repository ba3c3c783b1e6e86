"""`rename`, and the flags of `renameat2`."""

import errno
import os

from tools.lib.posix_tests.case import Mounts, case
from tools.lib.posix_tests.checks import equal, fails
from tools.lib.posix_tests.files import listing
from tools.lib.posix_tests.linux import RENAME_EXCHANGE, RENAME_NOREPLACE, renameat2


@case
def a_file_keeps_its_inode_and_data(m: Mounts) -> None:
    a, b = m.file(data=b"data")
    m.folder()
    inode = b.stat().st_ino
    a.rename(m.a / "folder/new")
    m.fault()
    equal(listing(m.b), ["folder"])
    equal((m.b / "folder/new").stat().st_ino, inode)
    equal((m.b / "folder/new").read_bytes(), b"data")


@case
def a_file_replaces_a_file(m: Mounts) -> None:
    source, _ = m.file("source", b"new")
    target, seen = m.file("target", b"the old one")
    os.link(target, m.a / "other")
    equal(seen.read_bytes(), b"the old one")
    source.rename(target)
    equal(seen.read_bytes(), b"new")
    equal((m.b / "other").stat().st_nlink, 1)
    equal(listing(m.b), ["other", "target"])


@case
def a_folder_moves_with_all_in_it(m: Mounts) -> None:
    a, b = m.folder()
    parent, seen_parent = m.folder("parent")
    (a / "child").write_bytes(b"data")
    fd = os.open(b, os.O_RDONLY)
    (b / "child").stat()
    a.rename(parent / "moved")
    equal((seen_parent / "moved/child").read_bytes(), b"data")
    equal(os.stat("..", dir_fd=fd).st_ino, parent.stat().st_ino)
    equal(os.listdir(fd), ["child"])
    with fails(errno.ENOENT):
        (b / "child").stat()


@case
def a_folder_replaces_only_an_empty_folder(m: Mounts) -> None:
    _, source = m.folder("source")
    full, target = m.folder("target")
    (full / "child").touch()
    with fails(errno.ENOTEMPTY, errno.EEXIST):
        source.rename(target)
    (full / "child").unlink()
    inode = source.stat().st_ino
    source.rename(target)
    equal((listing(m.a), full.stat().st_ino), (["target"], inode))


@case
def files_and_folders_do_not_replace_each_other(m: Mounts) -> None:
    _, file = m.file()
    _, folder = m.folder()
    with fails(errno.EISDIR):
        file.rename(folder)
    with fails(errno.ENOTDIR):
        folder.rename(file)


@case
def a_folder_never_moves_into_itself(m: Mounts) -> None:
    one, seen_one = m.folder("one")
    two, seen_two = m.folder("two")
    below = os.open(seen_two, os.O_RDONLY)
    with fails(errno.EINVAL):
        seen_one.rename(seen_one / "inside")
    # B's kernel still has the two side by side, so only the file system can refuse this.
    two.rename(one / "two")
    with fails(errno.EINVAL):
        os.rename(seen_one, "inside", dst_dir_fd=below)
    equal(listing(m.a), ["one"])


@case
def two_links_to_one_file_both_stay(m: Mounts) -> None:
    a, b = m.file()
    os.link(a, m.a / "link")
    b.rename(m.b / "link")
    b.rename(b)
    equal((listing(m.a), a.stat().st_nlink), (["file", "link"], 2))


@case
def symlinks_are_moved_and_replaced_not_followed(m: Mounts) -> None:
    m.file("target", b"target")
    file, _ = m.file(data=b"file")
    os.symlink("target", m.a / "link")
    os.rename(m.a / "link", m.a / "moved")
    equal(os.readlink(m.b / "moved"), "target")
    file.rename(m.a / "moved")
    equal([(m.b / name).read_bytes() for name in listing(m.b)], [b"file", b"target"])


@case
def noreplace_replaces_nothing(m: Mounts) -> None:
    _, source = m.file("source", b"source")
    with fails(errno.ENOENT):
        (m.b / "target").stat()
    target, seen = m.file("target", b"target")
    with fails(errno.EEXIST):
        renameat2(source, seen, RENAME_NOREPLACE)
    equal(target.read_bytes(), b"target")
    target.unlink()
    renameat2(source, seen, RENAME_NOREPLACE)
    equal((listing(m.a), target.read_bytes()), (["target"], b"source"))


@case
def exchange_swaps_two_files(m: Mounts) -> None:
    one, seen_one = m.file("one", b"1")
    two, seen_two = m.file("two", b"22")
    equal((seen_one.read_bytes(), seen_two.read_bytes()), (b"1", b"22"))
    renameat2(one, two, RENAME_EXCHANGE)
    m.fault()
    equal((seen_one.read_bytes(), seen_two.read_bytes()), (b"22", b"1"))


@case
def exchange_swaps_a_file_and_a_full_folder_across_parents(m: Mounts) -> None:
    _, left = m.folder("left")
    _, right = m.folder("right")
    file, _ = m.file("left/x", b"data")
    folder, _ = m.folder("right/y")
    (folder / "child").touch()
    equal((left.stat().st_nlink, right.stat().st_nlink), (2, 3))
    renameat2(file, folder, RENAME_EXCHANGE)
    equal((listing(left / "x"), (right / "y").read_bytes()), (["child"], b"data"))
    equal((left.stat().st_nlink, right.stat().st_nlink), (3, 2))


@case
def exchange_needs_two_names_that_are_apart(m: Mounts) -> None:
    _, folder = m.folder()
    _, child = m.folder("folder/child")
    with fails(errno.ENOENT):
        renameat2(folder, m.b / "missing", RENAME_EXCHANGE)
    with fails(errno.EINVAL):
        renameat2(child, folder, RENAME_EXCHANGE)
    with fails(errno.EINVAL):
        renameat2(child, m.b / "new", RENAME_EXCHANGE | RENAME_NOREPLACE)
