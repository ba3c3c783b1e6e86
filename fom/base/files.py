"""Writes small files and new directories so that they are either complete or absent."""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fom.base.errors import UserError

PRIVATE = 0o600
PUBLIC = 0o644


def replace_file(path: Path, content: bytes, mode: int = PUBLIC) -> None:
    """Write a file atomically. Once this returns, it survives a power cut."""
    descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with open(descriptor, "wb") as file:
            file.write(content)
            file.flush()
            os.fchmod(descriptor, mode)
            os.fsync(descriptor)
        os.replace(temporary, path)
    except BaseException:
        os.unlink(temporary)
        raise
    sync_folder(path.parent)


def make_folder(path: Path, mode: int = 0o777) -> None:
    """Make a directory and its parents if need be, so that their names survive a power cut."""
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir(mode=mode, exist_ok=True)
        sync_folder(path.parent)


def sync_folder(path: Path) -> None:
    """Make the names in a directory durable. Syncing a file does not do that for its name."""
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    except PermissionError:  # a directory that may be written but not read cannot be opened
        os.sync()
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some shared folders and network file systems cannot
            raise
    finally:
        os.close(descriptor)


@contextmanager
def new_folder(path: Path) -> Iterator[None]:
    """Let the caller fill a directory that is absent or empty. A failure leaves it empty."""
    try:
        make_folder(path, 0o700)
        if any(path.iterdir()):
            raise UserError(f"{path} is not empty, and its keys could be lost; give a new folder")
        try:
            yield
        except BaseException:
            for made in path.iterdir():
                if made.is_dir():
                    shutil.rmtree(made)
                else:
                    made.unlink()
            raise
    except OSError as error:
        raise UserError(f"cannot write in {path}: {error.strerror}; give another folder") from None
