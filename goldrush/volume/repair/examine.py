"""Tells what a plex's directory holds, without opening the plex or changing anything."""

from pathlib import Path

from fom.machine import Machine
from fom.machine.disk import Folder
from fom.model.memory import CopyOnDisk
from goldrush.protocol.view import PlexFailure
from goldrush.volume.ondisk.disk_io import DiskIo, Steps
from goldrush.volume.ondisk.envelope import TooNew, read_register
from goldrush.volume.ondisk.layout import CONTROL, DATABASE, JOURNAL, OBJECTS, Control, PlexState
from goldrush.volume.repair.scan_objects import reach_of


async def examine_plex(machine: Machine, path: Path, timeout: float) -> CopyOnDisk | None:
    """Return None if there is no plex. If the plex is running, the position may be a little old."""
    folder = await machine.disk.peek_folder(path, timeout)
    try:
        return await DiskIo(folder, path, timeout).steps(_examine(folder))
    except (PlexFailure, TooNew) as error:
        return CopyOnDisk(usable=False, unreadable=str(error))
    finally:
        folder.close()


def _examine(folder: Folder) -> Steps[CopyOnDisk | None]:
    control, names = read_register(folder, CONTROL, Control), folder.names(".")
    if control is not None and control.state is PlexState.COPYING:
        return CopyOnDisk(usable=False)
    if (
        control.state is PlexState.EMPTY
        if control
        else {JOURNAL, DATABASE, OBJECTS}.isdisjoint(names)
    ):
        return None
    epoch, number = yield from reach_of(folder)
    damaged = control is None or bool(control.damage) or not {JOURNAL, DATABASE}.issubset(names)
    return CopyOnDisk(usable=True, position=(epoch, number), damaged=damaged)
