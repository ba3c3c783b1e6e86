"""The serving process of `goldrush attach`. It also lets the device follow the volume's size."""

import contextlib
import ctypes
import os

import trio

from fom.base.errors import UserError
from goldrush.pm import loop
from goldrush.pm.block.attachment import Attachment
from goldrush.pm.fuse.mount.server import ServingProcess, main
from goldrush.pm.fuse.mount.volume_mount import VolumeMount, serve_one
from goldrush.pm.manager import ProcessManager
from goldrush.protocol.calls import CallError
from goldrush.protocol.rows import RAW_DISK
from goldrush.protocol.settings import Settings

_PR_SET_IO_FLUSHER = 57


async def _serve(process: ServingProcess) -> None:
    """Serve an attachment's private mount, and report the volume's number when it is ready."""
    spec = process.spec
    attachment = Attachment(spec.path.parent)
    if "attachment" not in process.supervision.files:
        process.supervision.keep("attachment", attachment.occupy())
    # Short of memory, the kernel must not wait for this device in order to give us some.
    ctypes.CDLL(None).prctl(_PR_SET_IO_FLUSHER, *map(ctypes.c_ulong, (1, 0, 0, 0)))

    async def mounted(volume: VolumeMount) -> None:
        pm = volume.pm
        if pm.service is not None and not _size_set(pm):
            raise UserError(f"{spec.volume} is a file volume; use goldrush mount")
        if volume.connection.is_inherited:
            process.ready(volume.connection.mounted)
            await volume.reached.wait()
        elif not volume.reached.is_set() or pm.service is None:
            raise UserError(
                f"no server of {spec.volume} answered within {spec.options.wait:g} s; "
                "see goldrush status, or give a longer --wait"
            )
        else:
            process.ready(volume.connection.mounted, str(pm.service.number))
        if not spec.options.snapshot:
            shown = 0 if volume.connection.is_inherited else _size_set(pm)
            await _follow_size(pm, attachment, shown)

    await serve_one(process, mounted, where=attachment.place)


async def _follow_size(pm: ProcessManager, attachment: Attachment, shown: int) -> None:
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


if __name__ == "__main__":
    main(_serve)
