"""The control file, which says whose plex a directory holds and in what state.

It is read before anything else in the directory is touched.
"""

import errno
import threading
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import trio
from msgspec.structs import replace

from fom.base.errors import UserError
from fom.machine import Machine
from fom.machine.disk import Folder
from goldrush.protocol import features
from goldrush.protocol.view import PlexFailure
from goldrush.volume.ondisk.disk_io import DAMAGE_ERRORS, DiskIo, explain
from goldrush.volume.ondisk.envelope import (
    FIRST_VERSION,
    VERSION,
    LostRecords,
    TooNew,
    read_register,
    write_register,
)
from goldrush.volume.ondisk.layout import (
    CONTROL,
    DATABASE,
    JOURNAL,
    LABEL,
    OBJECTS,
    Control,
    Label,
    PlexId,
    PlexState,
)

_NOTE_FAILURE_SECONDS = 1.0  # seconds that a failed plex spends on noting why
_MAX_DAMAGE = 120  # characters; the control record must fit in a sector


async def lock_folder(machine: Machine, path: Path, timeout: float) -> Folder:
    try:
        return await machine.disk.open_folder(path, timeout)
    except BlockingIOError:
        raise UserError(
            f"the plex folder {path} is in use by another process; stop that one first"
        ) from None
    except OSError as error:
        if error.errno in (errno.EACCES, errno.EEXIST, errno.ENOTDIR):
            raise UserError(
                f"cannot use {path} as a plex folder: {error.strerror}; check the data folder"
            ) from None
        raise PlexFailure(f"the plex in {path} has failed: {explain(error)}") from error


def too_new(path: Path, error: TooNew) -> UserError:
    return UserError(f"the plex in {path} has {error}; upgrade Goldrush")


def read_control(folder: Folder, path: Path, plex_id: PlexId) -> Control:
    try:
        control = read_register(folder, CONTROL, Control)
        label = read_register(folder, LABEL, Label)
    except TooNew as error:
        raise too_new(path, error) from None
    for found in (control, label):
        if found is not None and found.id != plex_id:
            other = "volume" if found.id.cluster_id == plex_id.cluster_id else "cluster"
            raise UserError(
                f"{path} holds a plex of another {other}; move it away, or use another data folder"
            )
    if control is not None:
        if unknown := [name for name in control.features if name not in features.KNOWN]:
            raise too_new(path, TooNew(f"the feature {unknown[0]}, which this program lacks"))
        return control
    if {JOURNAL, DATABASE, OBJECTS}.isdisjoint(folder.names(".")):
        return Control(plex_id)
    return Control(plex_id, PlexState.WHOLE, "its control file is damaged or missing")


def with_damage(control: Control, cause: Exception) -> Control:
    return replace(control, damage=explain(cause), lost_records=isinstance(cause, LostRecords))


class ControlFile:
    """Invariant: writes never overlap, and a change shows in `control` only once it is durable."""

    def __init__(self, io: DiskIo, control: Control) -> None:
        self.control = control
        self._io = io
        self._lock = trio.Lock()
        self._exists = False
        self.features = control.features
        self._written = control
        self._writing = threading.Lock()  # `add_features` does not take `_lock`

    async def change(self, **fields: Any) -> None:
        """Change these fields durably. With no fields, write the file again as it is."""
        async with self._lock:
            with trio.CancelScope(shield=True):
                control = replace(self.control, **fields)
                await self._io.run(lambda: self._write(control))
                self.control, self._exists = control, True

    def add_features(self, names: Iterable[str]) -> None:
        """Name these features durably, before any record that uses them is journalled.

        An append cannot wait, so this blocks for one sync, once in a feature's life.
        """
        if new := [name for name in names if name not in self.features]:
            self.features = tuple(sorted({*self.features, *new}))
            try:
                self._write()
            except OSError as error:
                raise self._io.fail(error) from error

    async def note_failure(self) -> None:
        """Try to store why the plex failed, so that the next start does not trust it."""
        cause = self._io.cause
        if self._lock.locked() or cause is None:
            return
        if isinstance(cause, DAMAGE_ERRORS):
            control = with_damage(self.control, cause)
        elif isinstance(cause, OSError) and cause.errno != errno.ENOSPC:
            control = replace(self.control, suspect=self.control.state is PlexState.WHOLE)
        else:
            return
        with trio.CancelScope(shield=True):
            try:
                await self._io.folder.run(lambda: self._write(control), _NOTE_FAILURE_SECONDS)
            except OSError:
                return

    def _write(self, control: Control | None = None) -> None:
        """Write this, or else what was last written, with all the features that are known now."""
        with self._writing:
            control = control or self._written
            damage = control.damage.encode("ascii", "replace")[:_MAX_DAMAGE].decode()
            stored = replace(control, damage=damage, features=self.features)
            # The first release knows nothing of features, but refuses a newer version.
            version = VERSION if stored.features else FIRST_VERSION
            write_register(self._io.folder, CONTROL, stored, new=not self._exists, version=version)
            self._written = control
