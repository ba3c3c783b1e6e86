"""Real etcd members on loopback, each kept by the node's own supervisor in a process of its own."""

import dataclasses
import os
import secrets
import shutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import trio

from fom.base.identity import Role
from fom.config import Config, Member
from fom.config.write import render_config
from fom.machine.network import Address
from fom.pki.bundles import Issuer, new_identity
from fom.store.etcd import cluster
from fom.store.etcd.store import EtcdStore
from fom.store.interface import StoreUnavailable
from fom.store.open import open_gateway
from goldrush.lab import processes

KEEPER = """
import logging, sys, pathlib, trio
from fom.config import load_config
from fom.store.open import open_store

async def main():
    async with open_store(load_config(pathlib.Path(sys.argv[1])), sys.argv[2]):
        await trio.sleep_forever()

logging.basicConfig()
trio.run(main)
"""


class EtcdCluster:
    def __init__(self, folder: Path, size: int):
        self.subnet = f"127.{1 + secrets.randbelow(254)}.{secrets.randbelow(256)}"
        self.issuer = Issuer.create(folder, "test")
        self.config = Config("test", (), data=folder, folder=folder)
        self.keepers = {}
        for _ in range(size):
            self.grow()

    def grow(self):
        number = len(self.config.members) + 1
        member = Member(f"n{number}", Address(f"{self.subnet}.{number}", 17440))
        self.config = dataclasses.replace(self.config, members=(*self.config.members, member))
        folder = self.config.folder
        self.issuer.write_credential(self.config, new_identity(member.name, Role.NODE), folder)
        (folder / "cluster.toml").write_text(render_config(self.config))
        return member

    def start(self, name):
        command = [sys.executable, "-c", KEEPER, self.config.folder, name]
        self.keepers[name] = subprocess.Popen(command)

    def etcd_pid(self, name):
        pid = self.keepers[name].pid
        return int(Path(f"/proc/{pid}/task/{pid}/children").read_text())

    def kill(self, name):
        """Kills only the keeper, and waits for its etcd to follow."""
        pid = None
        with suppress(ValueError, OSError):
            pid = self.etcd_pid(name)
        keeper = self.keepers.pop(name)
        keeper.kill()
        keeper.wait()
        if pid is not None and (status := processes._status(f"/proc/{pid}")):
            ended = processes.wait_ended([processes.Process(pid, status.started)], 20)
            assert ended, "etcd outlived its node"

    @contextmanager
    def frozen(self, *names):
        with ExitStack() as stack:
            for pid in map(self.etcd_pid, names):
                os.kill(pid, signal.SIGSTOP)
                stack.callback(os.kill, pid, signal.SIGCONT)
                _wait_stopped(pid)
            yield

    @contextmanager
    def store(self, node="n1", client=None, cluster_id="test"):
        with open_gateway(self.config, node) as gateway:
            yield EtcdStore(gateway, cluster_id, client or secrets.token_hex(4))

    async def settled(self):
        """Until every running member votes, and answers a read by itself."""
        with trio.fail_after(60):
            for name in self.keepers:
                member = self.config.member(name)
                with self.store(name) as store:
                    store.gateway.endpoints = [member.etcd_client]
                    while not await _votes(store, member):
                        await trio.sleep(0.05)


async def _votes(store, member):
    try:
        await store.get("any")
        peers = await cluster.listed(store.gateway)
    except StoreUnavailable:
        return False
    return any(cluster.is_of(peer, member) and not peer.is_learner for peer in peers)


def _wait_stopped(pid):
    """A process's other threads run on until one of them has taken the signal."""
    threads = Path(f"/proc/{pid}/task")
    while not all("\nState:\tT" in each.read_text() for each in threads.glob("*/status")):
        time.sleep(0.005)


@contextmanager
def running(folder, size):
    etcd = EtcdCluster(folder, size)
    try:
        for member in etcd.config.members:
            etcd.start(member.name)
        trio.run(etcd.settled)
        yield etcd
    finally:
        for name in list(etcd.keepers):
            etcd.kill(name)
        for member in etcd.config.members:
            shutil.rmtree(etcd.config.data_dir(member.name), ignore_errors=True)
