"""What one node can tell a monitoring system."""

import msgspec

from fom.ledger.statement import Statement
from fom.model.service import Service
from fom.model.status import Status
from fom.protocol.messages import Inspection


class MetricsSnapshot(msgspec.Struct, frozen=True, kw_only=True):
    master: str | None
    paused: bool
    hears: dict[str, bool]  # by node
    services: dict[str, Service]  # those with a plex here, by id
    own: Inspection
    # Only the master has these:
    status: Status | None
    statement: Statement | None
