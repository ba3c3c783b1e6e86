"""A raw volume on this machine: a private mount, a loop device over its one file, and a name."""

import contextlib
import errno
import fcntl
import os
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from fom.base.errors import UserError
from goldrush.pm import loop
from goldrush.pm.fuse.mount import mountpoint

DEVICES = Path("/dev/goldrush")
PRIVATE = Path("/run/goldrush-raw")
FIRST_LOOP = 4096  # a volume's loop device is this plus its number: far above those in common use
EXIT_WAIT_SECONDS = 10.0


class Attachment(NamedTuple):
    """One attachment, which is identified by its directory, PRIVATE/VOLUME/NETWORK-RANDOM.

    NETWORK names the network namespace, because that is all in which the hosts of a lab differ.
    """

    directory: Path

    @classmethod
    def make(cls, volume: str) -> "Attachment":
        PRIVATE.mkdir(mode=0o700, exist_ok=True)
        (PRIVATE / volume).mkdir(exist_ok=True)
        made = cls(Path(tempfile.mkdtemp(prefix=_network(), dir=(PRIVATE / volume).resolve())))
        made.mount.mkdir()
        return made

    @classmethod
    def all_of(cls, volume: str) -> list["Attachment"]:
        """The attachments of a volume on this host.

        If a lab's host has none, those of all its hosts.
        """
        directories = sorted((PRIVATE / volume).resolve().glob("*"))
        own = [directory for directory in directories if directory.name.startswith(_network())]
        return [cls(directory) for directory in own or directories]

    @property
    def mount(self) -> Path:
        return self.directory / "mount"

    @property
    def disk(self) -> Path:
        return self.mount / "disk"

    @property
    def name(self) -> Path:
        return DEVICES / self.directory.parent.name

    def loop_number(self) -> int | None:
        return next((n for n, file in loop.backing_files().items() if file == self.disk), None)

    @property
    def place(self) -> str:
        """What all attachments of this volume on this host have in common."""
        return str(self.directory.parent / _network())

    def occupy(self) -> int:
        """Mark this attachment as served, for as long as the returned descriptor is open."""
        fd = os.open(self.directory, os.O_RDONLY)
        fcntl.flock(fd, fcntl.LOCK_EX)
        return fd

    def is_occupied(self) -> bool:
        fd = os.open(self.directory, os.O_RDONLY)
        try:
            fcntl.flock(fd, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        finally:
            os.close(fd)
        return False

    def is_abandoned(self) -> bool:
        """Whether it is still mounted though the process that served it was killed."""
        return mountpoint.mounted_at(self.mount) is not None and not self.is_occupied()

    def show(self, volume_number: int | None) -> int:
        """Make the device and give it its name. Return its loop number.

        With no volume's number it is a snapshot's device: read-only, and of any free number.
        """
        if volume_number is None:
            number = loop.bind(self.disk, None, os.O_RDONLY)
        else:
            number = loop.bind(self.disk, FIRST_LOOP + volume_number)
        self._name(number)
        return number

    def remove(self) -> None:
        number = self.loop_number()
        if number is not None:
            self._unbind(number)
        if mountpoint.mounted_at(self.mount) is not None:
            mountpoint.unmount(self.mount, abort=True)
        deadline = time.monotonic() + EXIT_WAIT_SECONDS  # for the server to give up its claim
        while self.is_occupied() and time.monotonic() < deadline:
            time.sleep(0.01)
        for directory in (self.mount, self.directory, self.directory.parent):
            with contextlib.suppress(OSError):
                directory.rmdir()

    def _unbind(self, number: int) -> None:
        busy = UserError(f"{self.name} is in use; unmount it or stop what uses it, then try again")
        device = loop.device_number(number)
        try:
            loop.unbind(number)
        except OSError as error:
            raise busy if error.errno == errno.EBUSY else error from None
        deadline = time.monotonic() + 2  # udev may be looking at it
        while self.loop_number() is not None:
            if time.monotonic() > deadline:
                raise busy
            time.sleep(0.01)
        if number >= FIRST_LOOP:
            loop.remove(number)
        if self.name.is_block_device() and self.name.stat().st_rdev == device:
            self.name.unlink()
            for other, file in loop.backing_files().items():
                if file.is_relative_to(self.directory.parent):
                    self._name(other)

    def _name(self, number: int) -> None:
        DEVICES.mkdir(mode=0o755, exist_ok=True)
        fresh = DEVICES / f".{self.directory.name}"
        loop.make_node(fresh, number)
        fresh.replace(self.name)


def _network() -> str:
    return f"{os.stat('/proc/self/ns/net').st_ino}-"
