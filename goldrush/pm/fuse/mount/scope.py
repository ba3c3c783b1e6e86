"""Moves a background mount out of the login or the service that started it.

systemd ends all processes of a login's control group at logout or early in a shutdown. The mount
would then go before the services that use it, whose new files would land in the directory below.
In a scope of its own, it runs until it is unmounted.
"""

import logging
import os
import subprocess
import time
from pathlib import Path

log = logging.getLogger(__name__)

_SYSTEMD = Path("/run/systemd/system")
_OWN_GROUPS = Path("/proc/self/cgroup")
_MOVE_SECONDS = 30.0


def needs_own_scope(control_groups: str) -> bool:
    """A mount that systemd made from /etc/fstab is in its mount unit, which is the right place."""
    return not any(line.endswith(".mount") for line in control_groups.splitlines())


def enter_own_scope(description: str) -> None:
    """Only root's mounts are moved: a user's own mount belongs to that user's login."""
    if os.geteuid() != 0 or not _SYSTEMD.is_dir() or not needs_own_scope(_OWN_GROUPS.read_text()):
        return
    unit = f"goldrush-mount-{os.getpid()}.scope"
    properties = [
        ("PIDs", "au", "1", str(os.getpid())),
        ("Description", "s", f"Goldrush: {description}"),
        # Otherwise a shutdown would stop it at any moment, and not by unmounting it.
        ("DefaultDependencies", "b", "false"),
        ("CollectMode", "s", "inactive-or-failed"),
    ]
    command = [
        *("busctl", "call", "org.freedesktop.systemd1", "/org/freedesktop/systemd1"),
        *("org.freedesktop.systemd1.Manager", "StartTransientUnit", "ssa(sv)a(sa(sv))"),
        *(unit, "fail", str(len(properties)), *(word for each in properties for word in each), "0"),
    ]
    deadline = time.monotonic() + _MOVE_SECONDS
    try:
        subprocess.run(command, check=True, capture_output=True, text=True, timeout=_MOVE_SECONDS)
    except (OSError, subprocess.SubprocessError) as error:
        cause = getattr(error, "stderr", None) or error
        log.warning("it stays in the login that started it, and may end with that: %s", cause)
        return
    while unit not in _OWN_GROUPS.read_text() and time.monotonic() < deadline:
        time.sleep(0.01)  # The call only queues the move.
