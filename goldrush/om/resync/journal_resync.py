"""Brings a mirror level from the primary's journal, while new records keep coming."""

from fom.base.buffer import Buffer
from goldrush.om.mirroring.link import MirrorLink
from goldrush.om.mirroring.log import MirroredLog
from goldrush.om.mirroring.status import ResyncProgress
from goldrush.protocol.mirroring import WINDOW, AppendRecord, Resume, weight
from goldrush.volume.plex import Plex

BATCH = 1 << 20  # bytes


class _Trail:
    """Stands in the log for a mirror that is behind.

    New records may come at half the pace at which old ones are sent, so the gap always closes.
    """

    def __init__(self) -> None:
        self.credit = WINDOW
        self.held: list[tuple[AppendRecord, bytes]] | None = None  # once the gap is nearly closed

    def forward(self, message: AppendRecord, data: Buffer) -> None:
        self.credit -= weight(message.body, data)
        if self.held is not None:
            self.held.append((message, bytes(data)))

    def has_room(self) -> bool:
        return self.credit > 0


async def replay(
    log: MirroredLog, plex: Plex, link: MirrorLink, shared: int, progress: ResyncProgress
) -> bool:
    """Send the records after `shared`, and make the link live. False if the journal lost them."""
    await link.call(Resume(shared))
    link.last_sent = shared
    trail = _Trail()
    log.outlets.append(trail)
    try:
        last = plex.position.number
        while link.last_sent < last:
            await link.room_for_bulk()
            entries = await plex.records(link.last_sent + 1, BATCH)
            if entries is None:
                return False
            before = link.sent
            for entry in entries:
                if entry.position.number <= last:
                    link.forward(AppendRecord(entry.position, entry.body, log.stable), entry.data)
            progress.moved_bytes += link.sent - before
            trail.credit = min(WINDOW, trail.credit + (link.sent - before) // 2)
            if trail.held is None:
                if link.last_sent == last:
                    trail.held = []
                last = plex.position.number
            progress.reach((link.last_sent - shared) / (last - shared))
            log.advance()
    finally:
        log.outlets.remove(trail)
    for message, data in trail.held or ():
        link.forward(message, data)
    log.outlets.append(link)
    log.reconsider()
    return True
