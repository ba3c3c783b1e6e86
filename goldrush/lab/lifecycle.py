"""Brings a lab up, and takes it down from whatever state it is in."""

import fcntl
import os
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager

from fom.base.errors import UserError
from goldrush.lab import create, disks, faults, hosts, links, mounts, network, processes, roles
from goldrush.lab.layout import MOUNT_HOSTS, VOLUME, Lab
from goldrush.pm.fuse.mount.options import parse_options

HEALTHY_TIMEOUT = 60
STOP_TIMEOUT = 5.0


def up(lab: Lab, wishes: create.Wishes) -> Lab:
    """Start or repair what needs it, and return the lab with its config as it now is."""
    config = create.plan(lab, wishes)
    options = {h: new for h, new in wishes.mount_options.items() if new != lab.mount_options(h)}
    for each in options.values():
        parse_options([each])
    if config.store is None:
        network.check_possible()
    if wishes.disks is not None:
        disks.check_possible(wishes.disks)
    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        raise UserError(
            "/dev/fuse is missing or closed to this user; install fuse3, run `modprobe fuse`, "
            "and give the device mode 666"
        )
    with _alone(lab):
        was_running = bool(processes.find(lab))
        is_new = not lab.exists
        if is_new or config != lab.config or options:
            if was_running:
                raise UserError(
                    f"the lab in {lab.folder} runs with other settings; run `goldrush lab down`"
                )
            create.write(lab, config)
            for host, each in options.items():
                lab.options_file(host).write_text(each)
        lab = Lab(lab.folder)
        try:
            if is_new and wishes.disks is not None:
                disks.create(lab, lab.nodes, wishes.disks)
            _start(lab)
        except BaseException:
            if not was_running:
                down(lab)
            raise
        waited = hosts.administer(lab, "status", "--wait", str(HEALTHY_TIMEOUT))
    if waited.returncode != 0:
        raise UserError(
            f"the lab is up but not healthy; see `goldrush lab exec {lab.folder} a -- goldrush "
            f"status`, and the logs in {lab.log('a').parent}"
        )
    return lab


def down(lab: Lab) -> None:
    """Mounts go first, while the nodes can still end their sessions."""
    is_lab = lab.exists or bool(processes.find(lab))  # elsewhere, mounts are somebody else's
    for node in disks.attached(lab) if is_lab else ():
        faults.heal_disk(lab, node)
    processes.send(lab, [f"{host}.cpu" for host in processes.hosts(lab)], signal.SIGKILL)
    processes.send(lab, None, signal.SIGCONT)
    processes.wait_ended(processes.send(lab, MOUNT_HOSTS, signal.SIGTERM), STOP_TIMEOUT)
    processes.wait_ended(processes.send(lab, None, signal.SIGTERM), STOP_TIMEOUT)
    killed = processes.send(lab, None, signal.SIGKILL)
    try:
        if is_lab:
            mounts.abort(lab.folder)
            disks.detach(lab)
    finally:
        network.remove(lab)
        links.remove_sockets(lab)
    if not processes.wait_ended(killed, STOP_TIMEOUT):
        pids = ", ".join(str(process.pid) for process in killed)
        raise UserError(f"the lab's processes {pids} have not all ended; look for a hung disk")


def _start(lab: Lab) -> None:
    if lab.cables:
        network.build(lab)
    for host in lab.hosts:
        faults.heal(lab, host)
    disks.attach(lab)
    processes.send(lab, None, signal.SIGCONT)
    hosts.start(lab, lab.nodes)
    deadline = time.monotonic() + HEALTHY_TIMEOUT
    while True:
        try:
            _make_volume(lab)
            break
        except UserError:
            # The nodes may still be electing a master.
            if time.monotonic() > deadline or not processes.find(lab, lab.nodes):
                raise
            time.sleep(0.2)
    hosts.start(lab, MOUNT_HOSTS)


def _make_volume(lab: Lab) -> None:
    if roles.status(lab).shared is None:
        copies = ["--copies", "1"] if len(lab.nodes) == 1 else []
        done = hosts.administer(lab, "volume", "create", VOLUME, *copies)
        if done.returncode != 0:
            raise UserError(f"cannot make the volume {VOLUME}: {hosts.last_line(done.stderr)}")


@contextmanager
def _alone(lab: Lab) -> Iterator[None]:
    """Make the lab's folder, and keep a second `up` out of it."""
    try:
        lab.folder.mkdir(parents=True, exist_ok=True)
        folder = os.open(lab.folder, os.O_RDONLY | os.O_DIRECTORY)
        try:
            fcntl.flock(folder, fcntl.LOCK_EX)
            yield
        finally:
            os.close(folder)
    except OSError as error:
        raise UserError(
            f"cannot make a lab in {error.filename or lab.folder}: {error.strerror}; "
            "give a folder that you can write"
        ) from None
