"""The handshake that opens a connection.

The client sends Hello in the clear, so that a node can pass the socket to a worker before TLS
begins. The client repeats Hello inside TLS, and the server answers there with Welcome.
"""

import enum
import functools
import struct
from typing import TypeVar

import msgspec

from fom.machine.network import Stream
from fom.rpc import frames
from fom.rpc.frames import BadFrame
from fom.rpc.generation import Generation

VERSION = 1
MAGIC = b"FOM\n"
PREFIX = struct.Struct("<4sH")
MAX_HANDSHAKE_BYTES = 2048


class Hello(msgspec.Struct, frozen=True):
    version: int
    endpoint: str = ""
    target: str = ""
    encrypt: bool = True
    knows: tuple[str, ...] = ()  # `Endpoint.client_knows`; the first release announces nothing
    generation: Generation | None = None


class HandshakeResult(enum.Enum):
    ACCEPTED = "accepted"
    REFUSED = "refused"
    ABSENT = "absent"  # like a closed port: it may be there later


class Welcome(msgspec.Struct, frozen=True):
    verdict: HandshakeResult
    reason: str = ""
    encrypt: bool = True
    knows: tuple[str, ...] = ()  # `Endpoint.server_knows`
    generation: Generation | None = None


G = TypeVar("G", bound=msgspec.Struct)


def send_handshake(stream: Stream, message: msgspec.Struct) -> None:
    body = frames.encode(message)
    # A new stream always has room for this little.
    if stream.send((PREFIX.pack(MAGIC, len(body)) + body,)) != PREFIX.size + len(body):
        raise OSError("the stream is full during its handshake")


async def expect(stream: Stream, kind: type[G]) -> G:
    """Read one handshake message, and not a byte more. Raises OSError or BadFrame."""
    magic, size = PREFIX.unpack(await read_exactly(stream, PREFIX.size))
    if magic != MAGIC or size > MAX_HANDSHAKE_BYTES:
        raise BadFrame("it speaks another protocol")
    message: G = frames.decode(_decoder(kind), await read_exactly(stream, size))
    return message


@functools.cache
def _decoder(kind: type) -> frames.Decoder:
    return msgspec.msgpack.Decoder(kind)


async def read_exactly(stream: Stream, size: int) -> bytearray:
    content = bytearray(size)
    space = memoryview(content)
    while space:
        count = stream.receive(space)
        if count is None:
            await stream.wait_readable()
        elif count == 0:
            raise ConnectionResetError("closed by the peer")
        else:
            space = space[count:]
    return content
