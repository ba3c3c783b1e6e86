"""The messages with which an operator sees who uses a volume, and ends a mount's session."""

from typing import Annotated

import msgspec

from fom.base.identity import Role
from fom.rpc.message import Endpoint, Message

MAX_WINDOW_SECONDS = 60.0
MAX_FILES_LISTED = 200
MAX_LOCKS_LISTED = 2000


class Rates(msgspec.Struct, frozen=True):
    """The calls that were answered in a window. Their times are from arrival to answer."""

    calls_per_second: float = 0.0
    read_bytes_per_second: float = 0.0
    written_bytes_per_second: float = 0.0
    mean_seconds: float | None = None
    longest_seconds: float | None = None


class ClientActivity(msgspec.Struct, frozen=True, kw_only=True):
    """One session. If it has not attached to this primary, only its host is known."""

    id: str
    host: str
    state: str  # attached, silent, disconnected or evicted
    address: str = ""
    path: str = ""
    credential: str = ""
    version: str = ""
    read_only: bool = False
    locks: int = 0
    waiting_locks: int = 0
    rates: Rates = Rates()


class FileActivity(msgspec.Struct, frozen=True):
    path: str
    rates: Rates


class LockUse(msgspec.Struct, frozen=True, kw_only=True):
    path: str
    # holds or waits; or reserved, if the mount may hold locks there and has yet to report them
    state: str
    client: str
    host: str
    kind: str = ""  # fcntl, flock, or exec for a program that is running
    mode: str = ""  # shared or exclusive
    start: int = 0
    end: int | None = None  # the last byte; None is the end of the file
    pid: int = 0  # on that host
    waited_seconds: float | None = None  # at this primary


class Activity(msgspec.Struct, frozen=True, kw_only=True):
    rates: Rates
    clients: tuple[ClientActivity, ...]
    files: tuple[FileActivity, ...]  # the busiest
    locks: tuple[LockUse, ...]  # those of files that have waiters come first
    more_locks: int  # how many were left out


class Observe(Message[Activity]):
    """Count the calls of the next `seconds`, and then answer. One at a time on a connection."""

    seconds: Annotated[float, msgspec.Meta(ge=0, le=MAX_WINDOW_SECONDS)]
    files: Annotated[int, msgspec.Meta(ge=0, le=MAX_FILES_LISTED)] = 0
    locks: bool = False


class Evict(Message[bool]):
    """End a session, and answer once that is committed. False if there is no such session."""

    client: str


ACTIVITY = Endpoint("activity", frozenset({Role.ADMIN}), to_server=(Observe, Evict))
