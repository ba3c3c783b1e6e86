"""Serves an attached raw volume, and lets its device follow the volume's size."""

import contextlib
import ctypes
import os
from collections.abc import Callable

import trio

from fom.base.errors import UserError
from fom.config import Config
from goldrush.pm import loop
from goldrush.pm.block.attachment import Attachment
from goldrush.pm.fuse.mount.options import MountOptions
from goldrush.pm.fuse.mount.session import serve
from goldrush.pm.manager import ProcessManager
from goldrush.protocol.calls import CallError
from goldrush.protocol.rows import RAW_DISK
from goldrush.protocol.sessions import Claim
from goldrush.protocol.settings import Settings

_PR_SET_IO_FLUSHER = 57


def serve_raw(
    config: Config,
    volume: str,
    attachment: Attachment,
    claim: Claim,
    options: MountOptions,
    ready: Callable[[str], None],
) -> None:
    """Serve the attachment's private mount. `ready` is called with the volume's number."""
    attachment.occupy()
    # Short of memory, the kernel must not wait for this device in order to give us some.
    ctypes.CDLL(None).prctl(_PR_SET_IO_FLUSHER, *map(ctypes.c_ulong, (1, 0, 0, 0)))

    async def mounted(pm: ProcessManager, reached: bool) -> None:
        if not reached or pm.service is None:
            raise UserError(
                f"no server of {volume} answered within {options.wait:g} s; "
                "see goldrush status, or give a longer --wait"
            )
        ready(str(pm.service.number))
        await _follow_size(pm, attachment)

    async def main() -> None:
        await serve(config, volume, attachment.mount, options, claim=claim, mounted=mounted)

    trio.run(main)


async def _follow_size(pm: ProcessManager, attachment: Attachment) -> None:
    shown = _size_set(pm)
    with contextlib.suppress(CallError):  # the claim was taken, or the volume deleted
        while True:
            while _size_set(pm) <= shown:
                await pm.service_changed()
            size = (await pm.getattr(RAW_DISK)).size
            if size > shown:
                shown = size
                await trio.to_thread.run_sync(_resize, attachment, abandon_on_cancel=True)
            else:  # the primary has yet to hear of it
                await trio.sleep(0.05)


def _size_set(pm: ProcessManager) -> int:
    assert pm.service is not None
    return Settings.decode(pm.service.settings).raw_size or 0


def _resize(attachment: Attachment) -> None:
    with contextlib.suppress(OSError):  # detached meanwhile
        os.stat(attachment.disk)  # the loop device may use the size that the kernel saw last
        if (number := attachment.loop_number()) is not None:
            loop.take_new_size(number)
