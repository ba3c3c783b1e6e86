"""The two greetings that open a connection.

The client sends Hello in the clear, so that a node can pass the socket on before TLS begins.
It repeats it inside TLS, where the server answers with Welcome.
"""

import enum
import struct
from typing import TypeVar

import msgspec

from fom.machine.network import Stream
from fom.rpc import frames
from fom.rpc.frames import BadFrame

VERSION = 1
MAGIC = b"FOM\n"
PREFIX = struct.Struct("<4sH")
MAX_GREETING = 2048


class Hello(msgspec.Struct, frozen=True):
    version: int
    endpoint: str = ""
    target: str = ""
    encrypt: bool = True
    knows: tuple[str, ...] = ()  # `Endpoint.client_knows`; the first release announces nothing


class HandshakeResult(enum.Enum):
    ACCEPTED = "accepted"
    REFUSED = "refused"
    ABSENT = "absent"  # like a closed port: it may be there later


class Welcome(msgspec.Struct, frozen=True):
    verdict: HandshakeResult
    reason: str = ""
    encrypt: bool = True
    knows: tuple[str, ...] = ()  # `Endpoint.server_knows`


G = TypeVar("G", Hello, Welcome)
_DECODERS = {kind: msgspec.msgpack.Decoder(kind) for kind in (Hello, Welcome)}


def greet(stream: Stream, greeting: Hello | Welcome) -> None:
    body = frames.encode(greeting)
    # A new stream always has room for this little.
    if stream.send((PREFIX.pack(MAGIC, len(body)) + body,)) != PREFIX.size + len(body):
        raise OSError("the stream is full during its handshake")


async def expect(stream: Stream, kind: type[G]) -> G:
    """Read one greeting, and not a byte more. Raises OSError or BadFrame."""
    magic, size = PREFIX.unpack(await _exactly(stream, PREFIX.size))
    if magic != MAGIC or size > MAX_GREETING:
        raise BadFrame("it speaks another protocol")
    greeting: G = frames.decode(_DECODERS[kind], await _exactly(stream, size))
    return greeting


async def _exactly(stream: Stream, size: int) -> bytearray:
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
