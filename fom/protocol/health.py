"""What nodes tell each other in order to find a host that is sick rather than dead."""

import msgspec

from fom.base.identity import Role
from fom.rpc.message import Endpoint, Message


class Vitals(msgspec.Struct, frozen=True, array_like=True):
    """What a node measures of its own machine. Each heartbeat carries the latest figures."""

    link_rate: int = 0  # bytes a second on its link, in the busier direction, without probes
    disk_ms: int = 0  # what a small synced write typically takes, or how long one has hung
    worst_disk_ms: int = 0  # the longest that one has taken lately
    disk_operations: int = 0  # completed by its disk in a second, for any program


class Suspicion(msgspec.Struct, frozen=True, array_like=True):
    """An observer's finding that probes of one node have been far slower than those of others."""

    node: str
    milliseconds: int  # the mean time of a probe of that node
    peers_milliseconds: int  # and of the others
    stalled_ms: int = 0  # for how long it had answered nothing, when this was found


class Echo(Message[None]):
    """A probe. The reply carries the call's data back, so that both directions are measured."""


PROBES = Endpoint("fom.probes", frozenset({Role.NODE}), (Echo,), paced=False)
