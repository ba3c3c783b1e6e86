"""Byte streams between machines."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from fom.base.buffer import Buffer
from fom.base.identity import Identity


def after(parts: Sequence[Buffer], skip: int) -> list[Buffer]:
    """What follows the first `skip` bytes."""
    for index, part in enumerate(parts):
        if skip < len(part):
            return [memoryview(part)[skip:] if skip else part, *parts[index + 1 :]]
        skip -= len(part)
    return []


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Untrusted(OSError):
    """One end of a stream did not accept the other's credential."""


class Pipe(Protocol):
    """Bytes in both directions, without blocking. It fails with OSError."""

    def send(self, parts: Sequence[Buffer]) -> int:
        """Take what fits, and say how many bytes that was. The rest must be offered next."""

    def receive(self, into: memoryview) -> int | None:
        """How many bytes were read: 0 at the end, None if none have arrived."""

    async def wait_readable(self) -> None:
        """Wait until `receive` is worth trying, or the pipe is closed."""

    async def while_open(self, readable: Callable[[], None]) -> None:
        """Call `readable` whenever `receive` is worth trying. It may run outside any task."""

    async def wait_writable(self) -> None:
        """Wait until `send` is worth trying, or the pipe is closed."""

    def close(self) -> None: ...

    def abort(self) -> None:
        """Close, and discard what `send` has taken but the network has not carried yet."""


class Stream(Pipe, Protocol):
    """A pipe to another machine. It starts in the clear."""

    @property
    def remote_host(self) -> str:
        """The other end's address, without its port."""

    async def secure(self, *, server_side: bool) -> Identity:
        """Prove who each end is, and start encrypting. Raises Untrusted."""

    def stop_encrypting(self) -> None:
        """Go on in the clear. Both ends must do so at the same byte."""


class Listener(Protocol):
    address: Address  # with the port that was chosen, if 0 was asked for

    async def accept(self) -> Stream: ...

    def close(self) -> None: ...


class Network(Protocol):
    """Makes and accepts authenticated streams, with this process's credential."""

    encrypt: bool  # a stream stays encrypted if either end wants that

    def identity(self) -> Identity | None:
        """What the next handshake will show of this process, or None if that cannot be told."""

    async def connect(self, address: Address) -> Stream: ...

    def listen(self, address: Address) -> Listener: ...

    async def traffic_counter(self, address: Address) -> Callable[[], int]:
        """A function that counts all programs' bytes on the link that has this local address."""
