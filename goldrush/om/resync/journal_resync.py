"""Journal resync: sends a mirror the records that it missed, while new records keep coming."""

from fom.base.buffer import Buffer
from goldrush.om.mirroring.link import MirrorLink
from goldrush.om.mirroring.log import MirroredLog
from goldrush.om.mirroring.status import ResyncProgress
from goldrush.protocol.mirroring import WINDOW, AppendRecord, Resume, weight
from goldrush.volume.plex import Plex

BATCH = 1 << 20  # bytes


class _Throttle:
    """Takes the place of a mirror that is behind among the log's outlets, and slows writers.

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
    """Send the records after `shared`, and then each new one as it comes.

    Returns False if the journal no longer reaches back that far.
    """
    await link.call(Resume(shared))
    link.last_sent = shared
    throttle = _Throttle()
    with log.mirrors.streaming_to(throttle):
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
            throttle.credit = min(WINDOW, throttle.credit + (link.sent - before) // 2)
            if throttle.held is None:
                if link.last_sent == last:
                    throttle.held = []
                last = plex.position.number
            progress.reach((link.last_sent - shared) / (last - shared))
            log.advance()
    for message, data in throttle.held or ():
        link.forward(message, data)
    log.mirrors.stream_to(link)
    log.reconsider()
    return True
