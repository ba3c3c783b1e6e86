"""Writes small files and new directories so that they are either complete or absent."""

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


@contextmanager
def new_folder(path: Path) -> Iterator[None]:
    """Let the caller fill a directory that is absent or empty. A failure leaves it empty."""
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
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
