"""What a node and the worker of one of its plexes say to each other: `Host`, as messages."""

import socket
from typing import Any

import msgspec

from fom.base.identity import Identity, Role
from fom.base.timings import Timings
from fom.machine.clock import Clock
from fom.machine.linux.stream import SocketPipe
from fom.machine.network import Address
from fom.model.service import (
    AdmitPlex,
    DropPlex,
    Formatted,
    HandOver,
    NewEpoch,
    PlexStatus,
    Service,
)
from fom.model.traffic import CallTally
from fom.rpc.connection import Connection
from fom.rpc.message import Message

TICK_SECONDS = 1.0  # seconds between a worker's signs of life


class HostState(Message[None]):
    service: Service
    paused: bool
    stopping: bool
    addresses: dict[str, Address]
    up: frozenset[str]
    revoked: frozenset[int]
    announced: dict[str, frozenset[str]]


class Begin(Message[None]):
    kind: str
    timings: Timings
    cluster_id: str
    node: str
    path: bytes
    state: HostState


class Counts(msgspec.Struct, frozen=True):
    counters: dict[str, int] = {}
    traffic: dict[str, CallTally] = {}


class Count(Message[Counts]):
    pass


class AskMaster(Message[None]):
    """The HostState that has the answer goes before the reply."""

    number: int
    change: Formatted | DropPlex | AdmitPlex | NewEpoch | HandOver


class Withdraw(Message[None]):
    """Nobody waits for that AskMaster any more."""

    number: int


class Publish(Message[None]):
    status: PlexStatus


class RecordEvent(Message[None]):
    text: str


class RecordResumed(Message[None]):
    epoch: int
    steps: dict[str, float]


class Ended(Message[None]):
    failure: str | None = None
    is_bug: bool = False


TO_WORKER = (Begin, HostState, Count)
TO_NODE = (AskMaster, Withdraw, Publish, RecordEvent, RecordResumed, Ended)


def link(sock: socket.socket, clock: Clock, incoming: tuple[type[Message[Any]], ...]) -> Connection:
    connection = Connection(SocketPipe(sock), clock, Identity("this node", Role.NODE), incoming)
    connection.begin()
    return connection
