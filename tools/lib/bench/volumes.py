"""The memory of one mount of `/` over many volumes: unused, in use, and idle again."""

import os
import time
from collections.abc import Iterator
from pathlib import Path

import msgspec

from fom.base.errors import UserError
from fom.client.admin import Admin
from goldrush.cli.common.admin import administer
from goldrush.lab import mounts, processes
from goldrush.lab.layout import Lab
from goldrush.protocol.settings import KIND, Settings
from tools.lib.bench.idle import measure
from tools.lib.common.lab import goldrush

IDLE_SECONDS = 5
WAIT_SECONDS = 600


class NameSpaceCost(msgspec.Struct):
    state: str
    mounted: int
    resident_mib: float
    proportional_mib: float


def name_space_costs(lab: Lab, count: int) -> Iterator[NameSpaceCost]:
    """The volumes have one copy each, so that a small machine can hold them all."""
    names, top = [f"v{number}" for number in range(count)], lab.folder / "top"

    async def create(admin: Admin) -> None:
        for name in names:
            await admin.create(name, KIND, Settings().encode(), copies=1)
        if not (await admin.wait_until_healthy(WAIT_SECONDS)).healthy:
            raise UserError("the volumes did not all start; try fewer")

    def cost(state: str) -> NameSpaceCost:
        pids = [each.pid for each in processes.find(lab) if _serves(each.pid, top)]
        (used,) = measure({state: pids}, 0.1)
        mounted = len(mounts.under(top)) - 1
        return NameSpaceCost(state, mounted, used.resident_mib, used.proportional_mib)

    administer(lab.config_path, create)
    top.mkdir()
    goldrush(lab, "mount", "/", top, "-o", f"idle={IDLE_SECONDS}")
    if missing := set(names) - set(os.listdir(top)):
        raise UserError(f"{len(missing)} volumes are not shown")
    yield cost("listed")
    files = [os.open(top / name / "file", os.O_RDWR | os.O_CREAT) for name in names]
    for name, fd in zip(names, files, strict=True):
        os.write(fd, name.encode())
    yield cost("a file open in each")
    goldrush(lab, "remount", top)
    for name, fd in zip(names, files, strict=True):
        if os.pread(fd, 100, 0) != name.encode():
            raise UserError(f"the file in {name} has changed")
    yield cost("the same, after a remount")
    for fd in files:
        os.close(fd)
    deadline = time.monotonic() + WAIT_SECONDS
    while len(mounts.under(top)) > 1 and time.monotonic() < deadline:
        time.sleep(0.5)
    time.sleep(12)  # for the process to give its free memory back
    yield cost("idle again")


def _serves(pid: int, top: Path) -> bool:
    try:
        words = Path(f"/proc/{pid}/cmdline").read_bytes().split(b"\0")
    except OSError:
        return False
    return b"/" in words and bytes(top) in words
