import gc
import weakref

import trio

from fom.machine.linux.memory import COLLECT_INTERVAL_SECONDS, collect_now_and_then


class Cycle:
    def __init__(self):
        self.itself = self


async def test_an_old_cycle_is_freed_though_nothing_is_allocated(nursery, autojump_clock):
    cycle = Cycle()
    gc.collect()  # which moves it to the oldest generation
    left = weakref.ref(cycle)
    del cycle
    assert left() is not None
    nursery.start_soon(collect_now_and_then)
    await trio.sleep(COLLECT_INTERVAL_SECONDS + 1)
    assert left() is None
