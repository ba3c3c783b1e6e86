"""An inotify instance, whose events are short texts such as "create notes/"."""

import ctypes
import os
import select
import struct
from pathlib import Path

from tools.lib.posix_tests.checks import Failure, check

EVENTS = {
    "modify": 0x002,
    "attrib": 0x004,
    "close-write": 0x008,
    "from": 0x040,
    "to": 0x080,
    "create": 0x100,
    "delete": 0x200,
    "delete-self": 0x400,
    "move-self": 0x800,
}
PATIENCE_SECONDS = 20

_IS_DIRECTORY = 0x40000000
_HEAD = struct.Struct("iIII")
_libc = ctypes.CDLL(None, use_errno=True)


class Inotify:
    def __init__(self) -> None:
        self._fd = _libc.inotify_init()
        self._labels: dict[int, str] = {}
        self._events: list[str] = []

    def add(self, path: Path, label: str = "") -> None:
        """The label is put before the names in this watch's events."""
        watch = _libc.inotify_add_watch(self._fd, bytes(path), sum(EVENTS.values()))
        check(watch >= 0, f"cannot watch {path}: {os.strerror(ctypes.get_errno())}")
        self._labels[watch] = label

    def until(self, last: str) -> list[str]:
        """The events up to this one. One that only repeats the one before it is left out."""
        while last not in self._events:
            if not select.select([self._fd], [], [], PATIENCE_SECONDS)[0]:
                raise Failure(f"{last!r} never came, after {self._events}")
            self._parse(os.read(self._fd, 1 << 16))
        end = self._events.index(last) + 1
        taken, self._events = self._events[:end], self._events[end:]
        return taken

    def _parse(self, data: bytes) -> None:
        while data:
            watch, mask, cookie, length = _HEAD.unpack_from(data)
            name = os.fsdecode(data[_HEAD.size : _HEAD.size + length].rstrip(b"\0"))
            name += "/" if name and mask & _IS_DIRECTORY else ""
            data = data[_HEAD.size + length :]
            check(not mask & EVENTS["to"] or cookie, "a move has no cookie")
            for event in (event for event, bit in EVENTS.items() if mask & bit):
                text = f"{event} {self._labels[watch]}{name}"
                if self._events[-1:] != [text]:
                    self._events.append(text)
