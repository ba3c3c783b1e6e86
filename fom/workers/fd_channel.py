"""A channel that carries short messages to another process, with open sockets attached."""

import socket
from contextlib import suppress
from typing import NamedTuple

import trio

MAX_PAYLOAD_BYTES = 4096
MAX_SOCKETS = 2


class FdMessage(NamedTuple):
    payload: bytes
    sockets: list[socket.socket]


def channel_pair() -> tuple[socket.socket, socket.socket]:
    return socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)


def post(channel: socket.socket, payload: bytes, *sockets: socket.socket) -> None:
    """Send without waiting. Raises OSError if the other process is gone or far behind.

    The caller still has to close its own `sockets`.
    """
    channel.setblocking(False)
    socket.send_fds(channel, [payload], [sock.fileno() for sock in sockets])


def collect(channel: socket.socket) -> FdMessage | None:
    """Return the next message, or None once the other process has gone.

    Sockets are missing from it if this process has run out of descriptors.
    """
    try:
        payload, fds, _, _ = socket.recv_fds(channel, MAX_PAYLOAD_BYTES, MAX_SOCKETS)
    except ConnectionError:
        return None
    return FdMessage(payload, [socket.socket(fileno=fd) for fd in fds]) if payload else None


async def wait_for_message(channel: socket.socket) -> FdMessage | None:
    channel.setblocking(False)
    while True:
        await trio.lowlevel.wait_readable(channel)
        with suppress(BlockingIOError):
            return collect(channel)
