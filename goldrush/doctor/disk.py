"""Whether a node's data folders are fit to keep copies."""

import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import trio

from fom.config import Config, Member
from fom.machine.linux.disk import RealDisk
from fom.node.local_state import saved_disks
from goldrush.doctor.findings import Diagnosis, ok, problem, warning

CHECK = "disk"
IN_MEMORY = ("tmpfs", "ramfs")
NOT_LOCAL = ("nfs", "smb", "cifs", "fuse", "v9fs", "vboxsf")
PAGE = 4096
SYNCS = 5


def check_disk(config: Config, node: Member) -> Iterator[Diagnosis]:
    """Check each of the node's disks, and leave nothing behind."""
    yield from _check_folder(config, node, config.data_dir(node.name))
    devices = {_device(config.data_dir(node.name)): str(config.data)}
    for disk in trio.run(saved_disks, RealDisk(), config, node.name):
        try:
            if not disk.may_label:
                trio.run(disk.check_label)
        except OSError as error:
            fix = f"mount it, or run `goldrush disk replace {node.name} {disk.path}` on a new one"
            yield problem(CHECK, f"cannot use {disk.path}: {error.strerror or error}", fix)
            continue
        yield from _check_folder(config, node, disk.folder)
        if (other := devices.setdefault(_device(disk.folder), disk.path)) != disk.path:
            text = f"{disk.path} is on the same file system as {other}, so they fail together"
            yield warning(CHECK, text, "mount a disk of its own there")


def _nearest(wanted: Path) -> Path:
    return next(each for each in (wanted, *wanted.parents) if os.path.exists(each))


def _device(path: Path) -> int:
    return _nearest(path).stat().st_dev


def _check_folder(config: Config, node: Member, wanted: Path) -> Iterator[Diagnosis]:
    folder = _nearest(wanted)
    try:
        sync = _time_sync(folder)
        space = shutil.disk_usage(folder)
    except OSError as error:
        yield problem(
            CHECK,
            f"cannot keep data in {folder}: {error.strerror}",
            "run this as the node's user, and set `data` to a writable folder on ext4 or XFS",
        )
        return
    kind, free = _kind(folder), f"{space.free / 2**30:.2f} GiB"
    faults = []
    if kind in IN_MEMORY or kind.startswith(NOT_LOCAL):
        text = f"{folder} is on {kind}, which may lose what it has synced"
        faults.append(warning(CHECK, text, "set `data` in the config to a folder on a local disk"))
    if not node.witness and space.free < config.limits.journal:
        text = f"{folder} has {free} free, too little for one copy's journal"
        faults.append(problem(CHECK, text, "free some space, or give it a larger disk"))
    elif space.free < space.total / 10:
        text = f"{folder} has only {free} free, so new copies go elsewhere if they can"
        faults.append(warning(CHECK, text, "free a tenth of the disk, or give it a larger one"))
    if sync > config.timings.failure / 6:
        text = f"a sync in {folder} takes {sync * 1000:.0f} ms, which slows etcd and failovers"
        faults.append(warning(CHECK, text, "use a faster disk, or raise `failure` in [timings]"))
    yield from faults or [
        ok(CHECK, f"{folder} has {free} free, and a sync takes {sync * 1000:.1f} ms")
    ]


def _time_sync(folder: Path) -> float:
    """Return the median time of a sync, in seconds."""
    with tempfile.TemporaryFile(dir=folder) as scratch:
        seconds = []
        for page in range(SYNCS):
            os.pwrite(scratch.fileno(), os.urandom(PAGE), page * PAGE)
            began = time.monotonic()
            os.fdatasync(scratch.fileno())
            seconds.append(time.monotonic() - began)
    return sorted(seconds)[SYNCS // 2]


def _kind(folder: Path) -> str:
    command = ["stat", "--file-system", "--format=%T", "--", str(folder)]
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()
