"""Scheduled wake-ups of a background task."""

import pytest
import trio

from fom.base.wakeup import Wakeup


@pytest.mark.parametrize("asleep", [False, True])
@pytest.mark.parametrize(("delays", "wait"), [([0], 0), ([2], 2), ([2, 5], 2), ([5, 0], 0)])
async def test_a_request_wakes_the_task_once(autojump_clock, nursery, asleep, delays, wait):
    wakeup, woken = Wakeup(), []

    async def task():
        while True:
            await wakeup.wait_scheduled()
            woken.append(trio.current_time())

    nursery.start_soon(task)
    if asleep:
        await trio.sleep(1)
    start = trio.current_time()
    for delay in delays:
        wakeup.schedule(delay)
    await trio.sleep(60)
    assert woken == [start + wait]
