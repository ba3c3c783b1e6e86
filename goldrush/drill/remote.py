"""The drill's end of one worker process, which gives up on it when it falls silent."""

import contextlib
import subprocess
import sys
from collections.abc import Callable

import msgspec
import trio

from goldrush.drill import messages
from goldrush.drill.messages import LENGTH, Answer, Request, WorkProgress
from goldrush.drill.tally import HarmTally

# A process inside a call to a hung mount may outlive even SIGKILL.
EXIT_WAIT = 1.0


class WorkerError(Exception):
    """A request failed."""


class WorkerHung(WorkerError):
    """No call returned within the timeout."""


class Remote:
    def __init__(self, process: trio.Process, timeout: float) -> None:
        self._process = process
        self._timeout = timeout
        self._buffer = bytearray()
        self.alive = True

    @classmethod
    async def start(cls, worker: int, folder: str, timeout: float) -> "Remote":
        # It shares no stream with us, so that a hung worker keeps nobody waiting for our output.
        # Its own session keeps Ctrl-C from it.
        process = await trio.lowlevel.open_process(
            [sys.executable, "-m", "goldrush.drill.worker", str(worker), folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            cwd="/",
            start_new_session=True,
        )
        return cls(process, timeout)

    async def tell(self, request: Request) -> None:
        assert self._process.stdin is not None
        # A worker that has ended is noticed by whoever waits for its answer.
        with (
            trio.move_on_after(self._timeout),
            contextlib.suppress(trio.BrokenResourceError, trio.ClosedResourceError),
        ):
            await self._process.stdin.send_all(messages.frame(request))

    async def ask(self, request: Request) -> HarmTally:
        await self.tell(request)
        return await self.outcome()

    async def outcome(self, on_progress: Callable[[WorkProgress], None] | None = None) -> HarmTally:
        """Wait for the answer to the latest request. If none comes, the worker is ended."""
        try:
            while True:
                answer = await self._receive()
                if isinstance(answer, messages.Done | messages.WorkFailed):
                    break
                if isinstance(answer, WorkProgress) and on_progress is not None:
                    on_progress(answer)
        except BaseException:
            await self.end()
            raise
        if isinstance(answer, messages.WorkFailed):
            raise WorkerError(answer.reason)
        return answer.tally

    async def end(self) -> None:
        self.alive = False
        self._process.kill()
        with trio.move_on_after(EXIT_WAIT, shield=True):
            assert self._process.stdio is not None
            await self._process.stdio.aclose()
            await self._process.wait()

    async def _receive(self) -> Answer:
        with trio.move_on_after(self._timeout):
            (size,) = LENGTH.unpack(await self._read(LENGTH.size))
            answer: Answer = msgspec.msgpack.decode(await self._read(size), type=Answer)
            return answer
        raise WorkerHung(f"no call returned for {self._timeout:g} s")

    async def _read(self, size: int) -> bytes:
        assert self._process.stdout is not None
        while len(self._buffer) < size:
            chunk = await self._process.stdout.receive_some()
            if not chunk:
                raise WorkerError("its worker process ended early")
            self._buffer += chunk
        data = bytes(self._buffer[:size])
        del self._buffer[:size]
        return data
