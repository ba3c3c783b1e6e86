"""The process that forks workers.

It is itself forked before the node has threads, sockets or an event loop. So a worker starts
clean, within milliseconds, and shares the pages of everything that was imported.
"""

import ctypes
import gc
import logging
import os
import signal
import socket
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import trio

from fom.machine import Machine
from fom.model.host import Kind
from fom.workers.fd_channel import channel_pair, collect
from fom.workers.worker import work

log = logging.getLogger(__name__)

PR_SET_PDEATHSIG = 1
PR_SET_NAME = 15


@dataclass(frozen=True)
class Spawner:
    channel: socket.socket  # send a socket here, and a new worker holds its other end
    kinds: tuple[Kind, ...]


@contextmanager
def fork_spawner(machine: Machine, kinds: Sequence[Kind]) -> Iterator[Spawner]:
    """Enter this in the main thread, before `trio.run`. Leaving it ends every worker."""
    near, far = channel_pair()
    gc.collect()
    gc.freeze()  # or the collector would write to every shared page
    with near:
        with far:
            pid = _fork("fom-spawner", near, partial(_spawn, far, machine, kinds))
        try:
            yield Spawner(near, tuple(kinds))
        finally:
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)


def _spawn(channel: socket.socket, machine: Machine, kinds: Sequence[Kind]) -> None:
    # These reach the whole process group. The node stops its plexes itself, after handing over.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # which reaps the workers
    while fd_message := collect(channel):
        for worker_channel in fd_message.sockets:
            with worker_channel:
                try:
                    _fork(
                        "fom-worker",
                        channel,
                        partial(trio.run, work, worker_channel, machine, kinds),
                    )
                except OSError as error:
                    log.error("cannot start a worker: %s", error.strerror)


def _fork(name: str, parents_only: socket.socket, main: Callable[[], None]) -> int:
    """The child dies with its parent: a plex must never outlive its node's heartbeats."""
    parent = os.getpid()
    sys.stdout.flush()
    if pid := os.fork():
        return pid
    try:
        parents_only.close()
        prctl = ctypes.CDLL(None).prctl
        prctl(PR_SET_NAME, name.encode())
        if prctl(PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL)) == 0 and os.getppid() == parent:
            main()
            os._exit(0)
    except BaseException:
        log.exception("%s has crashed", name)
    finally:
        os._exit(1)
