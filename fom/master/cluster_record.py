"""Makes the cluster record complete from what the nodes remember, if the store has lost any."""

from collections.abc import Mapping
from random import Random

from msgspec.structs import replace

from fom.model.events import Event, EventKind
from fom.model.memory import inherit
from fom.model.records import ClusterRecord


def current_record(
    stored: ClusterRecord | None,
    own: ClusterRecord,
    remembered: Mapping[str, ClusterRecord],
    random: Random,
) -> tuple[ClusterRecord, list[Event]]:
    """Return the record to decide from, which is `stored` itself unless that needs a change.

    `own` is the master's own copy, and `remembered` has those that other nodes have reported.
    """
    if stored is not None and stored.stamp >= own.stamp:
        record = inherit(stored, own)
    else:  # the store is new, emptied, or restored from a backup
        record = replace(own, origin=1 + random.getrandbits(62), inherited=own.stamp)
        record = record if stored is None else inherit(record, stored)
    events = []
    for node, known in sorted(remembered.items(), key=lambda item: item[1].stamp, reverse=True):
        before, record = record, inherit(record, known)
        if _substance(record) != _substance(before):
            text = f"{node} remembers members or revocations that the store had lost"
            events.append(Event(EventKind.MEMBERSHIP, text, node=node))
    if not record.secret:
        record = replace(record, secret=random.randbytes(16))
    return record, events[:1]


def _substance(record: ClusterRecord) -> object:
    return record.added, record.removed, record.draining, record.revoked
