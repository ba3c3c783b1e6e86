"""Work that only locks, coherent descriptors and open unlinked files can keep right."""

import fcntl
import os
import select
import subprocess
import sys
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

import trio

EXIT_TIMEOUT_SECONDS = 100


@asynccontextmanager
async def counting(mounts: list[Path], problems: list[str]) -> AsyncIterator[None]:
    """A process on each mount adds to one counter, under a lock, while the block runs."""
    counter = mounts[0] / "counter"
    counter.write_bytes(bytes(8))
    commands = [[sys.executable, __file__, str(mount / "counter")] for mount in mounts]
    pipe = subprocess.PIPE
    workers = [subprocess.Popen(command, stdin=pipe, stdout=pipe) for command in commands]
    try:
        yield
        counts = [
            await trio.to_thread.run_sync(worker.communicate, None, EXIT_TIMEOUT_SECONDS)
            for worker in workers
        ]
    finally:
        for worker in workers:
            worker.kill()
    if any(worker.returncode for worker in workers):
        problems.append("a process that counted under a lock failed")
    elif (added := sum(int(out) for out, _ in counts)) != int.from_bytes(counter.read_bytes()):
        problems.append(
            f"{added} additions under a lock made {int.from_bytes(counter.read_bytes())}"
        )


def _count(path: str) -> int:
    counter, added = os.open(path, os.O_RDWR), 0
    with tempfile.TemporaryFile(dir=os.path.dirname(path), buffering=0) as unlinked:
        while not select.select([sys.stdin], [], [], 0.01)[0]:
            fcntl.lockf(counter, fcntl.LOCK_EX)
            value = int.from_bytes(os.pread(counter, 8, 0))
            os.pwrite(counter, (value + 1).to_bytes(8), 0)
            fcntl.lockf(counter, fcntl.LOCK_UN)
            assert int.from_bytes(os.pread(unlinked.fileno(), 8, 0)) == added
            added += 1
            os.pwrite(unlinked.fileno(), added.to_bytes(8), 0)
    return added


if __name__ == "__main__":
    print(_count(sys.argv[1]))
