"""Runs the user's shell command that causes a fault, or that undoes one."""

import os
import signal
import subprocess
import tempfile

import msgspec
import trio

MAX_OUTPUT = 4096


class CommandResult(msgspec.Struct):
    # None: it ran past the timeout and was killed.
    status: int | None
    seconds: float
    output: str

    @property
    def ok(self) -> bool:
        return self.status == 0

    def describe(self) -> str:
        ending = "ran too long" if self.status is None else f"exited with status {self.status}"
        return f"{ending}: {self.output}" if self.output else ending


async def run_command(command: str, timeout: float) -> CommandResult:
    began = trio.current_time()
    # Not a pipe: a daemon that the command starts would hold that open.
    with tempfile.TemporaryFile() as output:
        process = await trio.lowlevel.open_process(
            command,
            shell=True,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
        status = None
        try:
            with trio.move_on_after(timeout):
                status = await process.wait()
        finally:
            if process.returncode is None:
                os.killpg(process.pid, signal.SIGKILL)
                with trio.move_on_after(1, shield=True):
                    await process.wait()
        size = os.fstat(output.fileno()).st_size
        tail = os.pread(output.fileno(), MAX_OUTPUT, max(0, size - MAX_OUTPUT))
    return CommandResult(status, trio.current_time() - began, tail.decode(errors="replace").strip())
