"""Writes a plex's tree out as ordinary files, from its objects and journal alone."""

import contextlib
import os
import secrets
import stat
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import msgspec

from fom.base.errors import UserError
from fom.machine.disk import Folder
from fom.machine.linux.disk import RealFolder
from goldrush.protocol.acl import ACCESS, DEFAULT, acls_of
from goldrush.protocol.records import BLOCK, blocks_in
from goldrush.protocol.rows import ROOT
from goldrush.volume.live.overlay import Holes
from goldrush.volume.ondisk.checksums import runs
from goldrush.volume.ondisk.control import too_new
from goldrush.volume.ondisk.disk_io import finish
from goldrush.volume.ondisk.envelope import TooNew, read_register
from goldrush.volume.ondisk.layout import CONTROL, OBJECTS, Control, PlexState
from goldrush.volume.ondisk.objects import object_name, offset_of, stored_runs
from goldrush.volume.repair.reconnect import Listings, reconnect
from goldrush.volume.repair.scan_objects import ObjectScan, ScannedInode, scan_objects

_BLOCKS_PER_COPY = 256
_FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_NEW_FILE = os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_NOFOLLOW


class Salvaged(msgspec.Struct):
    folders: int = 0
    files: int = 0  # of any other type, each counted once however many names it has
    data_bytes: int = 0
    journal_records: int = 0
    problems: list[str] = []
    snapshots_left_out: list[str] = []


def salvage(
    plex: Path, out: Path, progress: Callable[[int, int], None] = lambda done, total: None
) -> Salvaged:
    """Export a plex into `out`, which must be new or empty. Nothing else is changed."""
    with contextlib.closing(_open_plex(plex)) as folder:
        _check_target(plex, out)
        now = time.time_ns()
        try:
            control = read_register(folder, CONTROL, Control)
            scan = finish(scan_objects(folder, now))
        except TooNew as error:
            raise too_new(plex, error) from None
        except OSError as error:
            raise UserError(f"cannot read {plex}: {error.strerror}; check the disk") from None
        if control is not None and control.state is PlexState.COPYING:
            scan.problems.append("this plex was half copied, so any file may be out of date")
        if scan.was_in_transition:
            scan.problems.append("a restore or a receive was under way, so this mixes two states")
        listings = finish(reconnect(scan, now))
        try:
            out.mkdir(parents=True, exist_ok=True)
            return _Writer(folder, scan, listings, progress).write(out)
        except OSError as error:
            raise UserError(f"cannot write to {out}: {error.strerror}; choose another") from None


def _open_plex(plex: Path) -> Folder:
    try:
        if not (plex / OBJECTS).is_dir():
            raise UserError(
                f"{plex} is not a plex: it has no {OBJECTS} folder; "
                "`goldrush status --json` gives each copy's path"
            )
        return RealFolder(plex, read_only=True)
    except BlockingIOError:
        raise UserError(f"the plex in {plex} is in use; stop its node first") from None
    except OSError as error:
        raise UserError(f"cannot read {plex}: {error.strerror}; check the path") from None


def _check_target(plex: Path, out: Path) -> None:
    try:
        if out.resolve().is_relative_to(plex.resolve()):
            raise UserError(f"{out} is inside the plex; choose a folder elsewhere")
        if out.exists() and any(out.iterdir()):
            raise UserError(f"{out} is not empty; choose a new or an empty folder")
    except OSError as error:
        raise UserError(f"cannot write to {out}: {error.strerror}; choose another") from None


class _Writer:
    """Invariant: nothing is written outside the target.

    Each system call takes one name in an open directory, and follows no symlink.
    """

    def __init__(
        self,
        folder: Folder,
        scan: ObjectScan,
        listings: Listings,
        progress: Callable[[int, int], None],
    ) -> None:
        self._folder = folder
        self._remains = scan
        self._listings = listings
        self._progress = progress
        self._report = Salvaged(journal_records=scan.replayed, problems=scan.problems)
        self._report.snapshots_left_out = scan.snapshots
        self._path: list[bytes] = []
        self._staged: set[int] = set()
        self._unowned = 0

    def write(self, out: Path) -> Salvaged:
        top = os.open(out, os.O_RDONLY | os.O_DIRECTORY)
        try:
            os.fchmod(top, 0o700)  # nobody else may move things while they are being made
            for name in _acls_at(os.fsencode(out)):  # or all that is made here would inherit them
                os.removexattr(top, name)
            # A file with several names is first made here, where each of them can reach it.
            stage_name = f".salvage-{secrets.token_hex(8)}"
            os.mkdir(stage_name, 0o700, dir_fd=top)
            stage = os.open(stage_name, _FOLDER, dir_fd=top)
            try:
                self._walk(os.dup(top), stage)
                for staged in os.listdir(stage):
                    os.unlink(staged, dir_fd=stage)
            finally:
                os.close(stage)
            os.rmdir(stage_name, dir_fd=top)
            self._set_attributes(self._remains.nodes[ROOT], b".", top)
        finally:
            os.close(top)
        if self._unowned:
            self._report.problems.append(f"{self._unowned} owners were not restored; run as root")
        return self._report

    def _walk(self, here: int, stage: int) -> None:
        """Walk depth first with one descriptor, so that no depth runs out of descriptors."""
        nodes, report = self._remains.nodes, self._report
        stack = [(ROOT, iter(self._listings[ROOT].items()))]
        try:
            while True:
                name, ino = next(stack[-1][1], (b"", 0))
                if not ino and len(stack) == 1:
                    return
                if not ino:
                    here, name = _move(here, b".."), self._path.pop()
                    self._set_attributes(nodes[stack.pop()[0]], name, here)
                    continue
                with self._trying(name, "was not restored"):
                    if ino in self._listings:
                        os.mkdir(name, 0o700, dir_fd=here)
                        here = _move(here, name)
                        self._path.append(name)
                        stack.append((ino, iter(self._listings[ino].items())))
                        report.folders += 1
                    elif len(nodes[ino].names) == 1:
                        self._make(nodes[ino], name, here)
                    else:
                        self._link(nodes[ino], name, here, stage)
                self._progress(report.folders + report.files, len(nodes) - 1)
        finally:
            os.close(here)

    def _link(self, node: ScannedInode, name: bytes, here: int, stage: int) -> None:
        staged = b"%d" % node.inode.ino
        if node.inode.ino not in self._staged:
            self._staged.add(node.inode.ino)
            self._make(node, staged, stage)
        os.link(staged, name, src_dir_fd=stage, dst_dir_fd=here, follow_symlinks=False)

    def _make(self, node: ScannedInode, name: bytes, here: int) -> None:
        inode = node.inode
        if stat.S_ISREG(inode.mode):
            fd = os.open(name, _NEW_FILE, 0o600, dir_fd=here)
            try:
                for block, data in self._contents(node):
                    part = memoryview(data)[: inode.size - block * BLOCK]
                    self._report.data_bytes += len(part)
                    done = 0
                    while done < len(part):
                        done += os.pwrite(fd, part[done:], block * BLOCK + done)
                os.ftruncate(fd, inode.size)
            finally:
                os.close(fd)
        elif stat.S_ISLNK(inode.mode):
            os.symlink(inode.target, name, dir_fd=here)
        else:
            os.mknod(name, stat.S_IFMT(inode.mode) | 0o600, inode.rdev, dir_fd=here)
        self._report.files += 1
        self._set_attributes(node, name, here)

    def _contents(self, node: ScannedInode) -> Iterator[tuple[int, bytes]]:
        """The first block and the data of each run that is not a hole."""
        ino, end, journal = node.inode.ino, blocks_in(node.inode.size), self._remains.blocks
        written, punched = journal.written.get(ino, {}), Holes(journal.punched.get(ino, ()))
        found = 0
        with (
            contextlib.suppress(FileNotFoundError),
            contextlib.closing(self._folder.open(object_name(ino))) as file,
        ):
            for first, count in stored_runs(file):
                for start in range(first, min(first + count, end), _BLOCKS_PER_COPY):
                    stop = min(start + _BLOCKS_PER_COPY, first + count, end)
                    kept = [n for n in range(start, stop) if n not in written and n not in punched]
                    found += len(kept)
                    for block, length in runs(kept):
                        yield block, file.read(offset_of(block), length * BLOCK)
        yield from ((first, b"".join(parts)) for first, parts in journal.runs(ino) if first < end)
        if (missing := node.inode.blocks - found - len(written)) > 0:
            self._report.problems.append(f"inode {ino}: {missing} blocks are missing")

    def _set_attributes(self, node: ScannedInode, name: bytes, here: int) -> None:
        inode = node.inode
        with self._trying(name, "did not get its attributes"):
            try:  # first, since it clears setuid bits and capabilities
                os.chown(name, inode.uid, inode.gid, dir_fd=here, follow_symlinks=False)
                mode = stat.S_IMODE(inode.mode)
            except PermissionError:
                self._unowned += 1
                mode = stat.S_IMODE(inode.mode) & ~(stat.S_ISUID | stat.S_ISGID)
            path = b"/proc/self/fd/%d/%s" % (here, name)
            for key, value in (node.xattrs | acls_of(inode)).items():
                with self._trying(name, f"did not get the extended attribute {key!r}"):
                    os.setxattr(path, key, value, follow_symlinks=False)
            if inode.acl and ACCESS not in _acls_at(path):
                mode &= ~stat.S_IRWXG  # Those bits are the ACL's mask, not the group's rights.
            os.utime(name, ns=(inode.atime, inode.mtime), dir_fd=here, follow_symlinks=False)
            if not stat.S_ISLNK(inode.mode):
                os.chmod(name, mode, dir_fd=here)

    @contextlib.contextmanager
    def _trying(self, name: bytes, failure: str) -> Iterator[None]:
        try:
            yield
        except (OSError, OverflowError, ValueError) as error:
            path = b"/".join((*self._path, name)).decode(errors="backslashreplace")
            why = error.strerror if isinstance(error, OSError) else error
            self._report.problems.append(f"{path} {failure}: {why}")


def _acls_at(path: bytes) -> list[bytes]:
    with contextlib.suppress(OSError):
        return [name for name in map(os.fsencode, os.listxattr(path)) if name in (ACCESS, DEFAULT)]
    return []


def _move(here: int, name: bytes) -> int:
    there = os.open(name, _FOLDER, dir_fd=here)
    os.close(here)
    return there
