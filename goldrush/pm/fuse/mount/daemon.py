"""Runs a mount in the background, and lets the command return once it is ready."""

import logging
import logging.handlers
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from fom.base.errors import UserError, first_error
from goldrush.pm.fuse.mount.scope import enter_own_scope

log = logging.getLogger(__name__)

_SYSLOG = Path("/dev/log")
_READY, _FAILED = b"+", b"-"

Work = Callable[[Callable[[str], None]], None]


def in_background(work: Work, name: str) -> str:
    """Run `work(ready)` in a process of its own, and return what it passes to `ready`."""
    reader, writer = os.pipe()
    sys.stdout.flush()
    if os.fork() == 0:
        os.close(reader)
        _run(work, name, writer)
    os.close(writer)
    with open(reader, "rb") as pipe:
        report = pipe.read()
    if not report.startswith(_READY):
        raise UserError(os.fsdecode(report[1:]) or f"{name} stopped early; try --foreground")
    return os.fsdecode(report[1:])


def _run(work: Work, name: str, writer: int) -> NoReturn:
    waiting = True

    def report(kind: bytes, text: str) -> None:
        nonlocal waiting
        waiting = False
        os.write(writer, kind + os.fsencode(text))  # fails if the command was interrupted
        os.close(writer)

    status = 1
    try:
        _leave_the_terminal(name, writer)
        enter_own_scope(name)
        work(lambda text: report(_READY, text))
        status = 0
    except BaseException as raised:
        error = first_error(raised)
        known = isinstance(error, UserError)
        log.error("%s", error, exc_info=None if known else error)
        if waiting:
            report(_FAILED, str(error) if known else f"{name} failed: {error!r}; try --foreground")
    finally:
        os._exit(status)


def _leave_the_terminal(name: str, keep: int) -> None:
    os.setsid()
    os.chdir("/")
    nowhere = os.open(os.devnull, os.O_RDWR)
    for fd in range(3):
        os.dup2(nowhere, fd)
    os.closerange(3, keep)
    os.closerange(keep + 1, os.sysconf("SC_OPEN_MAX"))
    if _SYSLOG.is_socket():
        handler = logging.handlers.SysLogHandler(str(_SYSLOG), "daemon")
        handler.ident = f"goldrush[{os.getpid()}]: {name}: "
        logging.basicConfig(level=logging.INFO, handlers=[handler], format="%(message)s")
