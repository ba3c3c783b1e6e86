"""Keeps the nodes of an old generation of a cluster away from a newer one.

Recovery from the loss of most nodes gives the cluster a new generation. Both ends of a connection
state theirs in the handshake. A node that hears of a newer one must stop for good, and so must not
take a mere mount's word for it: a mount also shows a proof, which only a node can make.
"""

import hmac
from collections.abc import Callable

import msgspec

from fom.base.identity import Identity, Role
from fom.rpc.message import Refused


class Generation(msgspec.Struct, frozen=True, array_like=True):
    number: int
    proof: bytes = b""

    @classmethod
    def proven(cls, number: int, secret: bytes) -> "Generation":
        return cls(number, hmac.digest(secret, b"%d" % number, "sha256") if secret else b"")


class GenerationGuard:
    """One process's generation. While that is None, the process works with any generation."""

    def __init__(self) -> None:
        self.own: Generation | None = None
        self.secret = b""
        # Set in a node. It is called with a newer generation, and with who has shown it.
        self.on_newer: Callable[[int, str], None] | None = None

    def meet(self, peer: Identity, theirs: Generation | None) -> None:
        """Raise Refused unless the two may talk. A client that is behind may, in order to learn."""
        if self.own is None or theirs is None:
            return
        if theirs.number < self.own.number and peer.role is Role.NODE:
            raise Refused(
                f"{peer.name} belongs to the cluster as it was before `goldrush cluster recover`; "
                "if that command was cut short, run it again"
            )
        if theirs.number > self.own.number and self.on_newer is not None:
            proof = Generation.proven(theirs.number, self.secret).proof
            if peer.role is Role.NODE or (proof and hmac.compare_digest(proof, theirs.proof)):
                self.on_newer(theirs.number, peer.name)
                raise Refused("this node belongs to an earlier generation of the cluster")
