"""The vocabulary of the RPC layer: messages, endpoints and the ways a call can fail."""

import errno
import os
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import msgspec

from fom.base.identity import Role

R = TypeVar("R")


class Message(msgspec.Struct, Generic[R], tag=True, array_like=True):
    """A call whose reply is an `R`. Later versions may only append fields that have defaults.

    A peer closes the connection on a message that it does not know. So a message that the first
    release lacks is sent only after `Connection.knows` has said yes.
    """


# Something that a release may or may not know: a message, by its class, or any other ability, by a
# name. Names are in lower case, so that they never clash with the tags of messages.
Capability = type[Message[Any]] | str

# An endpoint with this capability takes bulk data in pieces, and acknowledges it.
PIECES = "pieces"


def capability_name(capability: Capability) -> str:
    """How a capability is spelled in a handshake or a report."""
    return capability if isinstance(capability, str) else str(capability.__struct_config__.tag)


@dataclass(frozen=True)
class Endpoint:
    """One kind of conversation: who may start it, and what each side may say."""

    name: str
    roles: frozenset[Role]
    to_server: tuple[type[Message[Any]], ...]
    to_client: tuple[type[Message[Any]], ...] = ()
    # What both sides of this release can do beyond taking those messages, such as heeding a field.
    capabilities: tuple[str, ...] = ()
    paced: bool = True  # False only where the link itself is measured, so data must go at once

    @property
    def _abilities(self) -> tuple[str, ...]:
        return (*self.capabilities, PIECES) if self.paced else self.capabilities

    @property
    def server_knows(self) -> tuple[str, ...]:
        """What the server announces in its handshake."""
        return (*map(capability_name, self.to_server), *self._abilities)

    @property
    def client_knows(self) -> tuple[str, ...]:
        """What the client announces in its handshake."""
        return (*map(capability_name, self.to_client), *self._abilities)


class ConnectionLost(Exception):
    """The connection could not be made, or ended. A call on it may or may not have happened."""

    def __init__(self, reason: str, *, refused: bool = False) -> None:
        super().__init__(reason)
        # True if the peer's machine refused, reset or closed the connection. Unlike silence, that
        # shows at once that the process has gone.
        self.refused = refused

    @classmethod
    def of(cls, error: OSError) -> "ConnectionLost":
        refused = isinstance(error, ConnectionError) or error.errno == errno.ENOTCONN
        return cls(
            os.strerror(error.errno) if refused and error.errno else str(error), refused=refused
        )


class Refused(Exception):
    """The peer declined a call or a connection. The text is fit to show to a person."""
