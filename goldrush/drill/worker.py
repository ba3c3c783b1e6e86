"""The worker process: the only part of a drill that touches a mount, and so can hang on it."""

import contextlib
import os
import select
import shutil
import sys
from collections.abc import Iterator
from functools import partial

import msgspec

from goldrush.drill import messages
from goldrush.drill.audit import audit_lines, audit_names
from goldrush.drill.layout import SHARED_FILE
from goldrush.drill.messages import LENGTH, Answer, Promised, Request
from goldrush.drill.tally import HarmTally
from goldrush.drill.work import Work

MAX_LINE = 4096
LINES_PER_SIGN_OF_LIFE = 10_000


def _read(size: int) -> bytes:
    # Unbuffered, so that `_request_waits` sees all that has not been handled.
    data = b""
    while len(data) < size:
        chunk = os.read(sys.stdin.fileno(), size - len(data))
        if not chunk:
            raise EOFError
        data += chunk
    return data


def _receive() -> Request:
    (size,) = LENGTH.unpack(_read(LENGTH.size))
    request: Request = msgspec.msgpack.decode(_read(size), type=Request)
    return request


def _request_waits() -> bool:
    return bool(select.select([sys.stdin], [], [], 0)[0])


def _send(answer: Answer) -> None:
    sys.stdout.buffer.write(messages.frame(answer))
    sys.stdout.buffer.flush()


def _shared_lines() -> Iterator[bytes]:
    with contextlib.suppress(FileNotFoundError), open(SHARED_FILE, "rb") as file:
        for count, line in enumerate(iter(partial(file.readline, MAX_LINE), b"")):
            if count % LINES_PER_SIGN_OF_LIFE == 0:
                _send(messages.Busy())
            yield line


def _names() -> Iterator[str]:
    for parent, folders, files in os.walk("."):
        for name in folders + files:
            yield os.path.normpath(os.path.join(parent, name))


def _audit(promises: list[Promised]) -> HarmTally:
    tally = audit_lines(_shared_lines(), promises)
    tally.add(audit_names(_names(), promises))
    return tally


def serve(worker: int, folder: str) -> None:
    shared_fd = -1
    while True:
        request = _receive()
        done = messages.Done()
        try:
            match request:
                case messages.CreateFiles():
                    os.mkdir(folder)
                    open(os.path.join(folder, SHARED_FILE), "x").close()
                case messages.Join():
                    os.chdir(folder)
                    shared_fd = os.open(SHARED_FILE, os.O_WRONLY | os.O_APPEND)
                case messages.StartWork():
                    Work(worker, shared_fd, _send).run(_request_waits)
                case messages.Stop():
                    continue
                case messages.Audit(promises):
                    done.tally = _audit(promises)
                case messages.Remove():
                    os.chdir("/")
                    shutil.rmtree(folder)
        except OSError as error:
            _send(messages.WorkFailed(error.strerror or str(error)))
        else:
            _send(done)


if __name__ == "__main__":
    with contextlib.suppress(EOFError):
        serve(int(sys.argv[1]), sys.argv[2])
