"""Settings that spare a long-lived process needless work on its memory."""

import ctypes
import gc

import trio

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_MIB = 1 << 20
COLLECT_INTERVAL_SECONDS = 10.0


def settle_memory() -> None:
    """Keep start-up's objects out of collections, and large buffers from faulting in each time."""
    gc.freeze()
    gc.set_threshold(20_000, 20, 100)
    libc = ctypes.CDLL(None)
    if hasattr(libc, "mallopt"):
        libc.mallopt(_M_MMAP_THRESHOLD, 4 * _MIB)
        libc.mallopt(_M_TRIM_THRESHOLD, 16 * _MIB)


async def collect_now_and_then() -> None:
    """The collector counts objects, not bytes, so a few large cycles could stay for ever."""
    while True:
        await trio.sleep(COLLECT_INTERVAL_SECONDS)
        collect()


def collect() -> None:
    gc.collect()
    libc = ctypes.CDLL(None)
    if hasattr(libc, "malloc_trim"):
        libc.malloc_trim(0)  # by itself, malloc keeps every free page below the last in use
