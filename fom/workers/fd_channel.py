"""A channel that carries short notes, and sockets with them, to another process."""

import socket
from contextlib import suppress
from typing import NamedTuple

import trio

MAX_NOTE = 4096
MAX_SOCKETS = 2


class FdMessage(NamedTuple):
    note: bytes
    sockets: list[socket.socket]


def door_pair() -> tuple[socket.socket, socket.socket]:
    return socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)


def post(door: socket.socket, note: bytes, *sockets: socket.socket) -> None:
    """Never waits: OSError if the other process is gone or far behind. Keep closing `sockets`."""
    door.setblocking(False)
    socket.send_fds(door, [note], [sock.fileno() for sock in sockets])


def collect(door: socket.socket) -> FdMessage | None:
    """The next parcel, or None once the other process has gone.

    Sockets are missing from it if this process has run out of descriptors.
    """
    try:
        note, fds, _, _ = socket.recv_fds(door, MAX_NOTE, MAX_SOCKETS)
    except ConnectionError:
        return None
    return FdMessage(note, [socket.socket(fileno=fd) for fd in fds]) if note else None


async def wait_for_parcel(door: socket.socket) -> FdMessage | None:
    door.setblocking(False)
    while True:
        await trio.lowlevel.wait_readable(door)
        with suppress(BlockingIOError):
            return collect(door)
