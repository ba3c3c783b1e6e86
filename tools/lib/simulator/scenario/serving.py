"""A mount's serving process, which may be killed and started again while its programs wait."""

import itertools
import mmap
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, TypeVar

import trio

from goldrush.pm.manager import ProcessManager
from goldrush.pm.restart.log import REQUEST
from goldrush.protocol.calls import CallError
from tools.lib.simulator.scenario.cluster import SimCluster
from tools.lib.simulator.scenario.queues import ObservedLog, QueueObserver
from tools.lib.simulator.world.processes import ProcessDied, SimProcess

T = TypeVar("T")
_FOR_EVER_SECONDS = 1e6


class SupervisedServer:
    """It plays the supervisor and the dispatcher: a request that had no reply is handled again."""

    pm: ProcessManager
    _process: SimProcess

    def __init__(
        self, cluster: SimCluster, name: str, on_restart: Callable[[], None], **options: Any
    ) -> None:
        """`options` are those of `SimCluster.mount`."""
        self._cluster = cluster
        self._name = name
        self._on_restart = on_restart
        self._options = options
        self._random = cluster.world.fork_random()
        self.queue = QueueObserver()
        self._log = ObservedLog(self.queue)
        self._numbers = itertools.count(1)
        self._unanswered: dict[int, trio.CancelScope] = {}
        self._is_up = trio.Event()

    async def start(self, **more: Any) -> None:
        mount = await self._cluster.mount(ready=False, log=self._log, **self._options, **more)
        self.pm, self._process = mount.pm, mount.process
        self._process.name = self._name
        self._log.snapshot()
        self._is_up.set()

    def kill(self, supervisor: SimProcess, pause: float) -> None:
        """Only the bytes of the restart log reach the next process, which starts after `pause`."""
        if not self._is_up.is_set() or not self._process.alive:
            return
        self._process.crash()
        self._is_up = trio.Event()
        memory = mmap.mmap(-1, len(self._log.memory), flags=mmap.MAP_PRIVATE)
        memory[:] = self._log.memory
        self._log = ObservedLog(self.queue, memory)
        self._log.recover(set(self._unanswered))
        for scope in self._unanswered.values():
            scope.cancel()

        async def restart() -> None:
            await trio.sleep(pause)
            with suppress(ProcessDied):
                await self.start()
                self._on_restart()

        supervisor.start_soon(restart)

    async def request(
        self, work: Callable[[ProcessManager], Awaitable[T]], *, may_linger: bool = False
    ) -> T:
        """With `may_linger` the reply may come well after the result, as when pages are dropped."""
        number = next(self._numbers)
        # A change that is answered from memory would otherwise never meet a kill.
        share = 0.3 if self._options.get("writeback") else 0.1
        lingers = may_linger and self._random.random() < share
        REQUEST.set(number)
        self._unanswered[number] = trio.CancelScope()
        try:
            while True:
                while not self._is_up.is_set():
                    with trio.move_on_after(_FOR_EVER_SECONDS, shield=True) as waiting:
                        await self._is_up.wait()
                    if waiting.cancelled_caught:  # Its host has died, and the world is ending.
                        await trio.lowlevel.checkpoint()
                if self._random.random() < 0.05:
                    self._log.snapshot()
                with trio.CancelScope() as self._unanswered[number]:
                    scope, error = self._unanswered[number], None
                    try:
                        result = await work(self.pm)
                    except CallError as raised:
                        error = raised
                    if lingers:
                        await trio.sleep(self._random.choice((0.002, 0.05, 0.4)))
                if not scope.cancel_called:
                    break
        finally:
            del self._unanswered[number]
            if self._is_up.is_set():
                self._log.finish(number)
                self.pm.release_inherited(number)
            else:  # Its caller had left as the process died, so it is not handled again.
                self._log.changes.pop(number, None)
                self._log.queued.pop(number, None)
        if error is not None:
            raise error
        return result
