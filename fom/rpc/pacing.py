"""Decides how much bulk data may be on its way, so that small messages never wait long behind it.

Whatever is sent and has not arrived stands in some queue: the socket's, a switch's or a modem's.
Everything else on that link waits behind it, other connections and heartbeats too. So a sender
keeps only a round trip and a fraction of a second of data in flight, at the rate at which the peer
has lately acknowledged it. A window that is measured like this needs no setting, grows by itself
while the link has room, and shrinks by itself when the link slows or the sender rests.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

MIN_WINDOW = 2 << 10
MAX_WINDOW = 16 << 20
MIN_PIECE = 1 << 10  # Data of up to this size is not paced at all.
NEVER_CUT = 8 << 10  # Data of up to this size goes whole, as soon as the window is open.

MAX_ROUND_TRIP = 0.2  # A longer one may be another sender's queue, which we must not add to.
# The window is the larger of two estimates. The cautious one goes by the rate of the last second,
# so the burst that a traffic shaper lets through at first does not deceive it. The quick one
# doubles with each round trip, but begins only beyond such a burst.
# Each allows a queue of its own length: slow links have short buffers, which must not overflow.
CAUTIOUS_SECONDS = 1.0
CAUTIOUS_QUEUE_SECONDS, QUICK_QUEUE_SECONDS = 0.1, 0.25
SHAPER_BURST = 64 << 10
TIMELY_SECONDS = 0.5  # An acknowledgement that takes longer counts for less.

# A link is clogged if it has suddenly slowed under a large window: data still trickles through, as
# several signs from the peer show, but a lot of it is long overdue.
CLOGGED_BYTES = 128 << 10
OVERDUE_SECONDS = 1.0
CLOGGED_SIGNS = 4
PROGRESS_SECONDS = 0.1  # How often a receiver reports that a frame is still arriving.


class _Request(NamedTuple):
    """A request for an acknowledgement, which covers the bytes since the request before it."""

    size: int
    sent_at: float
    was_alone: bool  # none of our data was ahead of it
    on_arrival: Callable[[], None] | None


class Pacer:
    """The window of one direction of one connection. It does no I/O, and is told the time.

    Invariant: whenever it says to wait, an acknowledgement has been requested, so the wait ends.
    """

    def __init__(self) -> None:
        self.in_flight = 0
        self._requests: deque[_Request] = deque()
        self._unrequested = 0  # the part of `in_flight` that no request covers yet
        self._unrequested_since = 0.0
        self._cautious = self._quick = 0.0  # acknowledged bytes, fading with their age
        self._window = MIN_WINDOW
        self._round_trip = 0.0
        self._updated_at = -math.inf
        self._overdue_signs = 0
        self._overdue_at = -math.inf

    def allowance(self, size: int, now: float) -> int:
        """How much of `size` bytes may be sent now: all, one piece, or nothing."""
        if now - self._updated_at > PROGRESS_SECONDS:
            self._update(0, now)
        free = self._window - self.in_flight
        if free <= 0 and self._requests:
            return 0
        if size <= max(free, NEVER_CUT):
            return size
        if not self._requests:
            return MIN_PIECE  # A short piece on an empty link measures the round trip.
        return max(min(free, self._window // 2), MIN_PIECE)

    def note_sent(
        self, size: int, now: float, on_arrival: Callable[[], None] | None = None
    ) -> bool:
        """Count bytes that are being sent. Returns whether their frame must ask for an ack."""
        if not self._unrequested:
            self._unrequested_since = now
        self.in_flight += size
        self._unrequested += size
        if on_arrival is None and self._unrequested < self._window // 4:
            return False
        self._requests.append(_Request(self._unrequested, now, not self._requests, on_arrival))
        self._unrequested = 0
        return True

    def note_ack(self, now: float) -> Callable[[], None] | None:
        """Take the oldest request as answered, and return its callback. May raise IndexError."""
        request = self._requests.popleft()
        self.in_flight -= request.size
        took = now - request.sent_at
        if took < self._round_trip or (request.was_alone and request.size <= MIN_PIECE):
            self._round_trip = min(took, MAX_ROUND_TRIP)
        # Bytes that were long on their way did not all arrive just now.
        share = TIMELY_SECONDS / max(took, TIMELY_SECONDS)
        self._update(request.size * share, now)
        return request.on_arrival

    def is_clogged(self, now: float) -> bool:
        """Ask this at each sign from the peer. Signs that arrive together count as one."""
        if self.in_flight < CLOGGED_BYTES or not self._is_overdue(now):
            self._overdue_signs = 0
        elif now - self._overdue_at >= PROGRESS_SECONDS:
            self._overdue_signs, self._overdue_at = self._overdue_signs + 1, now
        return self._overdue_signs >= CLOGGED_SIGNS

    def _is_overdue(self, now: float) -> bool:
        return bool(self._requests) and now - self._requests[0].sent_at > OVERDUE_SECONDS

    def _update(self, acknowledged: float, now: float) -> None:
        age, self._updated_at = now - self._updated_at, now
        quick_seconds = self._round_trip + QUICK_QUEUE_SECONDS
        self._cautious = self._cautious * math.exp(-age / CAUTIOUS_SECONDS) + acknowledged
        self._quick = self._quick * math.exp(-age / quick_seconds) + acknowledged
        rate = self._cautious / CAUTIOUS_SECONDS
        estimate = max(
            rate * (self._round_trip + CAUTIOUS_QUEUE_SECONDS), self._quick - SHAPER_BURST
        )
        self._window = min(MIN_WINDOW + int(estimate), MAX_WINDOW)
        # Old bytes have surely arrived, and acknowledging them now would overstate the rate.
        if now - self._unrequested_since > CAUTIOUS_SECONDS:
            self.in_flight -= self._unrequested
            self._unrequested = 0
