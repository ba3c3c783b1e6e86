"""When a process polls and when it sleeps, judged on a modelled clock."""

import pytest

from fom.machine.linux import busy_poll
from fom.machine.linux.busy_poll import MAX_REST_SECONDS, POLL_SECONDS, SHORT_WAITS, BusyPoll

EVENT = [(3, 1)]


class Machine:
    """An epoll on which the next event comes after a given gap, and a yield of a given length."""

    def __init__(self, monkeypatch, yield_seconds=0.00001):
        self.now = self.next_event = self.polled_seconds = 0.0
        self.sleeps = 0
        self.yield_seconds = yield_seconds
        monkeypatch.setattr(busy_poll, "monotonic", lambda: self.now)
        monkeypatch.setattr(busy_poll.os, "sched_yield", self.sched_yield)
        self.waiter = BusyPoll(self)

    def sched_yield(self):
        self.now += self.yield_seconds
        self.polled_seconds += self.yield_seconds

    def poll(self, timeout, most):
        if timeout:
            self.sleeps += 1
            self.now = min(max(self.now, self.next_event), self.now + timeout)
        return EVENT if self.now >= self.next_event else []

    def receive(self, count, gap):
        for _ in range(count):
            self.next_event = self.now + gap
            while not self.waiter.wait(60):
                pass


def test_a_run_of_close_messages_is_awaited_without_sleeping(monkeypatch):
    machine = Machine(monkeypatch)
    machine.receive(1000, POLL_SECONDS / 2)
    assert machine.sleeps == SHORT_WAITS


def test_heartbeats_and_their_answers_cause_no_polling(monkeypatch):
    machine = Machine(monkeypatch)
    for _ in range(100):
        machine.receive(1, 0.1)
        machine.receive(SHORT_WAITS - 1, POLL_SECONDS / 2)
    assert machine.polled_seconds == 0


def test_polling_ends_soon_after_the_messages_do(monkeypatch):
    machine = Machine(monkeypatch)
    machine.receive(SHORT_WAITS, POLL_SECONDS / 2)
    machine.receive(100, 1.0)
    assert machine.polled_seconds == pytest.approx(POLL_SECONDS, rel=0.1)


def test_beside_a_busy_program_few_time_slices_are_given_away(monkeypatch):
    machine = Machine(monkeypatch, yield_seconds=0.003)
    machine.receive(100_000, POLL_SECONDS / 2)
    assert 0 < machine.polled_seconds < machine.now / 100

    machine.yield_seconds = 0.00001
    machine.now += MAX_REST_SECONDS
    sleeps = machine.sleeps
    machine.receive(1000, POLL_SECONDS / 2)
    assert machine.sleeps - sleeps <= SHORT_WAITS
