"""A one-node cluster whose plexes run in workers, and do what a caller tells them."""

import os
import signal
import sys
from functools import partial
from pathlib import Path

import trio

from fom.base.identity import Role
from fom.base.timings import Timings
from fom.config import Config, Member
from fom.machine.linux.machine import real_machine
from fom.machine.network import Address
from fom.model.service import Condition, Formatted, NewEpoch, PlexStatus
from fom.node.node import run_node
from fom.rpc.message import Endpoint, Message, Refused
from fom.store.open import open_store
from fom.workers.kind import open_workers
from fom.workers.spawner import fork_spawner


class Where(Message[int]):
    """The process's id."""


class Fail(Message[None]):
    published: bool


class AskForEpoch(Message[int]):
    """The epoch after asking for one that follows `epoch`."""

    epoch: int


class Dial(Message[int]):
    """What `Where` says over a connection that the plex makes to itself."""


PROBE = Endpoint("probe", frozenset(Role), (Where, Fail, AskForEpoch, Dial))


def config_in(folder, port, disk_timeout):
    return Config(
        "probes",
        (Member("n1", Address("127.0.0.1", port)),),
        Timings(disk=disk_timeout),
        data=folder / "data",
        store=folder / "store.sqlite",
        folder=folder,
    )


class Probe:
    def __init__(self, host, nursery):
        self.host, self.nursery, self.calls = host, nursery, 0

    def handle(self, request):
        self.calls += 1
        self.nursery.start_soon(self.answer, request)

    def closed(self, why):
        pass

    async def answer(self, request):
        match request.message:
            case Where():
                request.reply(os.getpid())
            case Fail(published=True):
                self.host.publish(PlexStatus(Condition.FAILED, detail="the disk is on fire"))
                raise RuntimeError("the disk is on fire")
            case Fail():
                raise ZeroDivisionError("oops")
            case AskForEpoch(epoch):
                try:
                    request.reply((await self.host.ask(NewEpoch(epoch, "told to"))).epoch)
                except Refused as refusal:
                    request.refuse(str(refusal))
            case Dial():
                request.reply(await (await self.host.dial("n1", PROBE, self)).call(Where()))


class ProbeKind:
    name = "probe"

    async def run(self, host):
        async with trio.open_nursery() as nursery:
            probe = Probe(host, nursery)
            host.listen(PROBE, lambda connection: probe)
            host.count(lambda: {"calls": probe.calls})
            if host.service.blank:
                await host.ask(Formatted(host.service.epoch))
            while not host.stopping:
                host.publish(PlexStatus(Condition.SERVING, host.service.epoch))
                await host.changed()
            print("stopped", host.service.name, flush=True)
            nursery.cancel_scope.cancel()


async def serve(machine, config, spawner):
    stop = trio.Event()
    with trio.open_signal_receiver(signal.SIGTERM) as signals:
        async with (
            open_store(config, "n1") as store,
            open_workers(spawner, cores=2) as kinds,
            trio.open_nursery() as nursery,
        ):
            await nursery.start(partial(run_node, machine, config, "n1", store, kinds, stop=stop))
            print("ready", flush=True)
            await anext(signals)
            stop.set()


if __name__ == "__main__":
    config = config_in(Path(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]))
    machine = real_machine(config.credential(Role.NODE, "n1"), encrypt=True)
    with fork_spawner(machine, [ProbeKind()]) as spawner:
        trio.run(serve, machine, config, spawner)
