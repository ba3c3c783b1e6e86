"""What a plex says of its own history, and the last record that two histories share."""

from bisect import bisect_right

from goldrush.protocol.mirroring import MirrorReport, Standing
from goldrush.protocol.records import Position
from goldrush.protocol.rows import EPOCHS, key_of
from goldrush.volume.plex import Plex, PlexState


def standing_of(plex: Plex, *, forced: bool = False) -> Standing:
    if plex.state is PlexState.WHOLE:
        return Standing.SUSPECT if plex.suspect else Standing.TRUSTED
    # To go on from a damaged journal is to give up synced records, and only an operator may.
    if plex.can_rebuild and (forced or not plex.lost_records):
        return Standing.REBUILDABLE
    return Standing.USELESS


def report_of(plex: Plex, *, forced: bool = False) -> MirrorReport:
    if plex.state is not PlexState.WHOLE:
        reach = plex.reach if plex.can_rebuild else Position(0, 0)
        return MirrorReport(standing_of(plex, forced=forced), plex.promised, reach)
    ends = []
    number = plex.position.number
    while number >= plex.checkpointed:
        epoch = plex.epoch_of(number)
        if epoch is None or not _saw_begin(plex, epoch):
            break
        ends.append(Position(epoch, number))
        number = _last_up_to(plex, epoch - 1)
    return MirrorReport(
        standing_of(plex), plex.promised, plex.position, plex.checkpointed, tuple(ends)
    )


def last_shared(plex: Plex, other: MirrorReport) -> int | None:
    """Where the other plex can go on from our journal, or None if it needs a full resync.

    A position names only one record, ever. Two plexes that share it share all earlier ones too.
    """
    for end in other.epoch_ends:
        number = min(end.number, _last_up_to(plex, end.epoch))
        if plex.epoch_of(number) == end.epoch and _saw_begin(plex, end.epoch):
            return number if number >= other.checkpointed else None
    return None


def _saw_begin(plex: Plex, epoch: int) -> bool:
    """A plex that was rebuilt from its objects has a position, but not the rows that go with it."""
    return plex.get(key_of(EPOCHS, epoch)) is not None


def _last_up_to(plex: Plex, epoch: int) -> int:
    """Our last record of that epoch or an earlier one; below the journal if it has none."""
    known = range(plex.oldest - 1, plex.position.number + 1)
    return known.start - 1 + bisect_right(known, epoch, key=lambda n: plex.epoch_of(n) or 0)
