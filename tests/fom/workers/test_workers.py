import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import pytest
import trio

from fom.base import bundle_files
from fom.base.identity import Identity, Role
from fom.client.admin import Admin
from fom.machine.linux.machine import real_machine
from fom.model.orders import Delete, Revoke
from fom.model.service import Condition
from fom.model.status import ServiceState
from fom.pki.authority import Authority
from fom.rpc.dialer import Dialer
from fom.rpc.message import ConnectionLost, Refused
from fom.workers.fd_channel import channel_pair
from fom.workers.pool import Pool
from fom.workers.spawner import Spawner
from tests.fom.workers.probe import PROBE, AskForEpoch, Dial, Fail, Where, config_in

MOUNT_SERIAL = 3


class Node:
    """A real node process, in a process group of its own."""

    def __init__(self, folder, nursery, disk_timeout):
        authority, expires = Authority.create("probes"), time.time() + 3600
        (folder / bundle_files.CA).write_bytes(authority.certificate_pem())
        for name, identity in (
            ("n1", Identity("n1", Role.NODE, serial=1, expires=expires)),
            (None, Identity("admin", Role.ADMIN, serial=2, expires=expires)),
            (None, Identity("m", Role.MOUNT, frozenset("a"), serial=MOUNT_SERIAL, expires=expires)),
        ):
            path = folder / bundle_files.credential_file(identity.role, name)
            path.write_bytes(authority.sign(identity))
            path.chmod(0o600)
        # Bound, so that nobody else is given the port; not listening, so that the node may.
        self.reserved = socket.socket()
        self.reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self.reserved.bind(("127.0.0.1", 0))
        port = self.reserved.getsockname()[1]
        self.config, self.nursery = config_in(folder, port, disk_timeout), nursery
        self.process = subprocess.Popen(
            [sys.executable, "-m", "tests.fom.workers.probe", folder, str(port), str(disk_timeout)],
            cwd=Path(__file__).parents[3],
            stdout=subprocess.PIPE,
            text=True,
            process_group=0,
        )
        machine = self.machine(Role.ADMIN)
        self.admin = Admin(machine, self.config, Dialer(machine, nursery))

    def machine(self, role):
        return real_machine(self.config.credential(role), encrypt=True)

    async def copy_when(self, name, condition):
        while True:
            copies = (await self.admin.service(name)).copies
            if copies[0].condition is condition:
                return copies[0]
            await trio.sleep(0.02)

    async def dial(self, name, role=Role.ADMIN):
        await self.copy_when(name, Condition.SERVING)
        target = (await self.admin.service(name)).service.id
        dialer = Dialer(self.machine(role), self.nursery)
        return await dialer.dial(self.config.members[0].address, PROBE, target=target)

    async def create(self, name):
        await self.admin.create(name, "probe", b"", copies=1)
        return await self.dial(name)


@pytest.fixture
async def node(request, tmp_path, nursery):
    node = Node(tmp_path, nursery, disk_timeout=getattr(request, "param", 1.0))
    with node.reserved, node.process:
        try:
            assert node.process.stdout.readline() == "ready\n"
            yield node
        finally:
            with suppress(ProcessLookupError):
                os.killpg(node.process.pid, signal.SIGKILL)


async def until_gone(pid):
    with suppress(FileNotFoundError, ProcessLookupError):
        while ") Z " not in Path(f"/proc/{pid}/stat").read_text():
            await trio.sleep(0.01)


async def test_plexes_spread_over_one_worker_per_core_which_ends_with_its_last(node):
    pids = [await (await node.create(name)).call(Where()) for name in "abc"]
    assert len(set(pids)) == 2 and node.process.pid not in pids
    assert {os.getpgid(pid) for pid in pids} == {node.process.pid}
    await node.admin.execute(Delete("b"))
    await until_gone(pids[1])
    assert node.process.stdout.readline() == "stopped b\n"


async def test_a_plex_in_a_worker_has_all_of_its_host(node):
    probe = await node.create("a")
    assert await probe.call(Dial()) == await probe.call(Where())
    assert await probe.call(AskForEpoch(1)) == 2
    with pytest.raises(Refused):
        await probe.call(AskForEpoch(1))
    assert (await node.admin.service("a")).copies[0].counters == {"calls": 5}


async def test_a_worker_keeps_out_limited_and_revoked_credentials(node):
    for name in "ab":
        await node.create(name)
    with pytest.raises(Refused, match="not for b"):
        await node.dial("b", Role.MOUNT)
    probe = await node.dial("a", Role.MOUNT)
    await node.admin.execute(Revoke((MOUNT_SERIAL,), "m"))
    with pytest.raises(ConnectionLost):
        while True:
            await probe.call(Where())
    with pytest.raises(Refused, match="revoked"):
        await node.dial("a", Role.MOUNT)


async def test_an_exception_fails_one_plex_and_spares_its_neighbour(node):
    a, b, c = [await node.create(name) for name in "abc"]
    pid = await a.call(Where())
    a.send(Fail(published=False))
    b.send(Fail(published=True))
    assert "ZeroDivisionError: oops" in (await node.copy_when("a", Condition.FAILED)).detail
    assert (await node.copy_when("b", Condition.FAILED)).detail == "the disk is on fire"
    assert await c.call(Where()) == pid


@pytest.mark.parametrize(
    ("fault", "detail"), [(signal.SIGKILL, "has died"), (signal.SIGSTOP, "did nothing for 1 s")]
)
async def test_a_dead_or_stuck_worker_fails_its_plexes_until_they_restart(node, fault, detail):
    a, b = [await node.create(name) for name in "ab"]
    pid = await a.call(Where())
    os.kill(pid, fault)
    assert await b.call(Where()) != pid
    assert detail in (await node.copy_when("a", Condition.FAILED)).detail
    await until_gone(pid)
    assert await (await node.dial("a")).call(Where()) != pid


@pytest.mark.parametrize("node", [60.0], indirect=True)
async def test_a_hung_worker_is_an_outage_until_it_runs_again(node):
    async def status_when(state):
        with trio.fail_after(30):
            while (status := await node.admin.service("a")).state is not state:
                await trio.sleep(0.1)
        return status

    probe = await node.create("a")
    pid = await probe.call(Where())
    os.kill(pid, signal.SIGSTOP)
    assert "a worker process on n1" in (await status_when(ServiceState.UNAVAILABLE)).reason
    os.kill(pid, signal.SIGCONT)
    await status_when(ServiceState.HEALTHY)
    assert await probe.call(Where()) == pid


async def test_workers_die_with_their_node_even_if_stopped(node):
    pid = await (await node.create("a")).call(Where())
    os.kill(pid, signal.SIGSTOP)
    node.process.kill()
    await until_gone(pid)
    assert node.process.stdout.read() == ""


async def test_a_signal_to_the_whole_group_still_stops_plexes_cleanly(node):
    await node.create("a")
    os.killpg(node.process.pid, signal.SIGTERM)
    assert node.process.stdout.read() == "stopped a\n"
    assert node.process.wait() == 0


async def test_two_file_systems_never_share_a_worker(tmp_path, nursery):
    near, far = channel_pair()
    with near, far, tempfile.TemporaryDirectory(dir="/dev/shm") as elsewhere:
        pool = Pool(Spawner(near, ()), nursery, cores=1)
        async with (
            pool.place(tmp_path / "a", 20) as first,
            pool.place(Path(elsewhere) / "b", 20) as second,
            pool.place(tmp_path / "c", 20) as third,
        ):
            assert first is third is not second
        await first.gone.wait()
        await second.gone.wait()
