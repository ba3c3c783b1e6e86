"""The opening of a relayed connection: how a client asks one node to pass its bytes to another.

The client authenticates to the relay as on any endpoint, and sends a `RelayRequest`. The relay
connects to the named node and answers with a second `Welcome`. Both then drop their TLS session,
and the client shakes hands with the far node as if it had dialled it. So the relay sees nothing
that an eavesdropper would not, and the far node checks the client's own credential.
"""

from typing import NamedTuple

import msgspec

from fom.base.identity import Role
from fom.machine.network import Address
from fom.rpc.message import Endpoint

RELAY = Endpoint("fom.relay", frozenset({Role.MOUNT, Role.ADMIN}), (), paced=False)
MAX_TEXT = 200  # characters of a request's `client` and `reason`


class RelayRequest(msgspec.Struct, frozen=True):
    node: str  # a name, and never an address, so that only the cluster's nodes can be reached
    service_id: str  # the service that the client uses there
    client: str = ""  # its host, for people
    reason: str = ""  # why it does not go directly; empty if it is only trying the way out


class Via(NamedTuple):
    """The relay to go through, and what to tell it."""

    name: str
    address: Address
    request: RelayRequest
