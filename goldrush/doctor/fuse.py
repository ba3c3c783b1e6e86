"""Whether this machine can mount."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from fom.base.errors import UserError
from goldrush.doctor.findings import Diagnosis, Level, ok, refusal, warning
from goldrush.pm.fuse.mount import mountpoint

OLDEST_LINUX = (5, 11)
SYSCTLS = Path("/proc/sys/fs/fuse")
HELPER = Path("/sbin/mount.goldrush")


def check_fuse(level: Level) -> Iterator[Diagnosis]:
    """`level` is how much it matters: a node that never mounts needs no FUSE."""
    try:
        _check_kernel(os.uname().release)
        mountpoint.check_device()
        _check_libraries()
    except UserError as error:
        yield refusal("fuse", error, level)
        return
    yield ok("fuse", f"{mountpoint.DEVICE} opens, and the libraries load")
    yield from check_request_timeouts(SYSCTLS)
    if os.geteuid() == 0 and not HELPER.exists():
        yield warning(
            "fuse",
            f"there is no {HELPER}, so `mount -t goldrush` and /etc/fstab do not work",
            f'run `ln -s "$(dirname "$(readlink -f "$(which goldrush)")")/{HELPER.name}" /sbin/`',
        )


def check_request_timeouts(sysctls: Path) -> Iterator[Diagnosis]:
    """From Linux 6.15 on, either of these aborts a whole mount once one request is that old."""
    for name in ("default_request_timeout", "max_request_timeout"):
        with suppress(OSError):
            if (seconds := (sysctls / name).read_text().strip()) != "0":
                yield warning(
                    "fuse",
                    f"fs.fuse.{name} is {seconds}, so the kernel aborts a mount on which a call "
                    f"waits for {seconds} s, as it may for a lock or during an outage",
                    f"run `sysctl fs.fuse.{name}=0`, and remove the setting from /etc/sysctl.d",
                )


def _check_kernel(release: str) -> None:
    if tuple(map(int, re.findall(r"\d+", release)[:2])) < OLDEST_LINUX:
        oldest = ".".join(map(str, OLDEST_LINUX))
        raise UserError(f"Linux {release} is too old to mount; use {oldest} or later")


def _check_libraries() -> None:
    try:
        import goldrush.pm.fuse.mount.volume_mount  # noqa: F401
    except (ImportError, OSError) as error:
        raise UserError(
            f"the FUSE libraries do not load: {error}; install goldrush again"
        ) from None
