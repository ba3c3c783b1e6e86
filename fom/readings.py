"""What one node can tell a monitoring system."""

import msgspec

from fom.ledger.statement import Statement
from fom.manager.messages import Inspection
from fom.service import Service
from fom.status import Status


class Readings(msgspec.Struct, frozen=True, kw_only=True):
    master: str | None
    paused: bool
    hears: dict[str, bool]  # by node
    services: dict[str, Service]  # those with a plex here, by id
    own: Inspection
    # Only the master has these:
    status: Status | None
    statement: Statement | None
