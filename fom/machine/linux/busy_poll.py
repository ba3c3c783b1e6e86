"""Waits for an epoll by polling it briefly, while messages follow each other closely.

A process that sleeps lets its core go idle, and waking that core costs more than a small call does,
above all in a virtual machine. A program that makes one call after another would pay that in the
mount, the primary and the mirror in turn.
"""

import os
import select
from time import monotonic

MOST_EVENTS = 64
# Poll for at most this long, and only after so many waits in a row were that short. So a process
# that is idle, or has only heartbeats to answer, never polls.
POLL_SECONDS = 0.0007
SHORT_WAITS = 6
# Each poll first yields the core. A yield that takes this long has cost us another program's whole
# time slice, where a sleeper would have been woken at once. Polling then rests, longer each time.
LONG_YIELD_SECONDS = 0.001
MIN_REST_SECONDS, MAX_REST_SECONDS = 0.02, 1.28


class BusyPoll:
    def __init__(self, epoll: select.epoll) -> None:
        self._poll = epoll.poll
        self._short_waits = 0
        self._rest = MIN_REST_SECONDS
        self._rests_until = 0.0

    def wait(self, timeout: float) -> list[tuple[int, int]]:
        """Like `epoll.poll`, but it may return nothing before the timeout has passed."""
        if not timeout:
            return self._poll(0, MOST_EVENTS)
        now = began = monotonic()
        if self._short_waits < SHORT_WAITS or now < self._rests_until:
            events = self._poll(timeout, MOST_EVENTS)
            self._short_waits = self._short_waits + 1 if monotonic() - began < POLL_SECONDS else 0
            return events
        while not (events := self._poll(0, MOST_EVENTS)):
            if now - began >= POLL_SECONDS:
                self._short_waits = 0
                break
            os.sched_yield()
            before, now = now, monotonic()
            if now - before > LONG_YIELD_SECONDS:
                self._begin_rest(now)
        return events

    def _begin_rest(self, now: float) -> None:
        is_soon_after_the_last = now < self._rests_until + self._rest
        longer = min(2 * self._rest, MAX_REST_SECONDS)
        self._rest = longer if is_soon_after_the_last else MIN_REST_SECONDS
        self._rests_until = now + self._rest
