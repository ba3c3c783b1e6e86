"""The life of a mount's serving process, which the supervisor starts as `python -m`."""

import itertools
import logging
import logging.handlers
import os
import signal
import sys
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import NoReturn

import trio

from fom.base.errors import UserError, first_error
from fom.base.identity import Role
from fom.config import load_config
from fom.machine.linux.machine import real_machine
from fom.machine.linux.memory import settle_memory
from goldrush.pm.fuse.mount import daemon, mountpoint, runtime
from goldrush.pm.fuse.mount.daemon import MountSpec
from goldrush.pm.fuse.mount.supervision import Supervision
from goldrush.pm.fuse.transport._shim import memory_file
from goldrush.pm.fuse.transport.slots import Slots

log = logging.getLogger(__name__)

TRIM_INTERVAL_SECONDS = 10.0
# Whoever has killed the supervisor may be killing all of the mount's processes, one after another.
KILL_ALL_SECONDS = 0.5
_SYSLOG = Path("/dev/log")
_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)


class ServingProcess:
    """What the mounts of one process share.

    Its invariant is that the process may end at any moment and lose nothing. So handing over to
    another is no more than exiting.
    """

    slots: Slots

    def __init__(self, spec: MountSpec, supervision: Supervision) -> None:
        """Check all that can be checked before the running process is asked to yield."""
        self.spec = spec
        self.supervision = supervision
        self.config = load_config(spec.options.config)
        credential = self.config.credential(Role.MOUNT)
        self.machine = real_machine(credential, encrypt=self.config.encrypt)
        self.ending = trio.Event()  # set when everything is to be unmounted
        self.last_words: list[Callable[[], None]] = []  # run before a planned exit
        self._is_serving = False

    def take_over(self) -> None:
        supervision = self.supervision
        supervision.wait_for_turn()
        if "requests" not in supervision.files:
            supervision.keep("requests", memory_file("goldrush-requests"))
        self.slots = Slots(supervision.files["requests"][0])
        names = [name for name in supervision.files if name.startswith("mount ")]
        # Each is a volume, and the name under which the supervisor holds the files of its mount.
        self.inherited_mounts = [(daemon.from_word(name.split()[3]), name) for name in names]
        kept = [int(name.split()[1]) for name in names]
        self.slots.release_all_but(kept)
        self.new_number = itertools.count(max(kept, default=0) + 1).__next__
        if supervision.cause:
            log.warning("this process takes the mount over, because %s", supervision.cause)

    def unmount(self, mounted: mountpoint.Mounted) -> None:
        """Take the mount at the spec's path away, with any below it."""
        if mounted.path == self.spec.path and mountpoint.mounted_at(mounted.path) == mounted:
            mountpoint.unmount(mounted.path, abort=True)

    def ready(self, mounted: mountpoint.Mounted, remark: str = "") -> None:
        """The mount at the spec's path answers requests."""
        if "control" not in self.supervision.files:
            self.supervision.keep("control", runtime.listen_for_remount(mounted))
        self.supervision.say("serving")
        self._is_serving = True
        settle_memory()
        if not self.supervision.report(daemon.READY, remark) and remark:
            print(f"goldrush: {remark}", file=sys.stderr)

    async def run(self, work: Callable[["ServingProcess"], Awaitable[None]]) -> None:
        async with trio.open_nursery() as nursery:
            await nursery.start(self._end_on_signal)
            nursery.start_soon(self._obey)
            nursery.start_soon(self._trim)
            await work(self)
            nursery.cancel_scope.cancel()

    def finish(self, status: int) -> NoReturn:
        """The mount is over, and no other process is to follow this one."""
        for fd in self.supervision.files.get("control", ()):
            runtime.stop_listening(fd)
        self.supervision.say(f"done {status}")
        os._exit(status)

    async def _end_on_signal(self, task_status: trio.TaskStatus[None]) -> None:
        with trio.open_signal_receiver(*_SIGNALS) as signals:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)
            task_status.started()
            async for _ in signals:
                self.ending.set()

    async def _obey(self) -> None:
        while (order := await self.supervision.next_order()) == "end":
            self.ending.set()
        if not order:
            await trio.sleep(KILL_ALL_SECONDS)
            if self.ending.is_set() or not (self._is_serving or self.supervision.cause):
                self.ending.set()
                return
            self.supervision.start_new_supervisor(self.spec)
        for say in self.last_words:
            say()
        os._exit(0)

    async def _trim(self) -> None:
        while True:
            await trio.sleep(TRIM_INTERVAL_SECONDS)
            self.slots.trim()


def main(work: Callable[[ServingProcess], Awaitable[None]]) -> NoReturn:
    spec, supervision = MountSpec.of_this_process(), Supervision()
    _set_up_logging(spec)
    try:
        process = ServingProcess(spec, supervision)
    except UserError as refusal:
        supervision.say(f"failed {refusal}")
        os._exit(1)
    process.take_over()
    try:
        trio.run(process.run, work)
    except BaseException as raised:
        error = first_error(raised)
        if not isinstance(error, UserError):
            log.error("%s failed", spec.title, exc_info=raised)
            os._exit(1)  # and the supervisor starts another process
        supervision.report(daemon.FAILED, str(error))
        if spec.foreground:
            print(f"goldrush: {error}", file=sys.stderr)
        else:
            log.error("%s", error)
        process.finish(1)
    process.finish(0)


def _set_up_logging(spec: MountSpec) -> None:
    if spec.foreground:
        logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    elif _SYSLOG.is_socket():
        handler = logging.handlers.SysLogHandler(str(_SYSLOG), "daemon")
        handler.ident = f"goldrush[{os.getpid()}]: {spec.title}: "
        logging.basicConfig(level=logging.INFO, handlers=[handler], format="%(message)s")
