"""The public interface of `fom`: define a kind of service, host it, and call it."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any

import trio

from fom.base.errors import UserError, ungrouped
from fom.base.identity import Role
from fom.client.admin import open_admin
from fom.client.binding import Binding
from fom.client.calls import Unavailable
from fom.client.locator import ServiceLocator
from fom.config import Config, load_config
from fom.machine import Machine
from fom.machine.linux.machine import real_machine
from fom.mirrored import MirroredKind
from fom.node.node import run_node
from fom.rpc.dialer import Dialer
from fom.rpc.message import Message, Refused
from fom.store.open import open_store

__all__ = [
    "Binding",
    "Message",
    "MirroredKind",
    "Refused",
    "Unavailable",
    "UserError",
    "connect",
    "create",
    "serve",
]


async def serve(
    config_path: Path | str,
    node: str,
    kinds: Sequence[MirroredKind[Any]],
    stop: trio.Event | None = None,
) -> None:
    """Be one node of a cluster. Once `stop` is set, hand its services over and return."""
    config = load_config(Path(config_path))
    name = config.member(node).name
    machine = _machine(config, Role.NODE, name)
    stop = trio.Event() if stop is None else stop
    with ungrouped():
        async with open_store(config, name) as store:
            await run_node(machine, config, name, store, kinds, stop=stop)


async def create(
    config_path: Path | str, name: str, kind: MirroredKind[Any], *, copies: int = 2
) -> None:
    """Make a service, with the administrator's credential. Raises UserError if refused."""
    config = load_config(Path(config_path))
    async with open_admin(_machine(config, Role.ADMIN), config) as admin:
        await admin.create(name, kind.name, b"", copies=copies)


@asynccontextmanager
async def connect(
    config_path: Path | str, name: str, kind: MirroredKind[Any], *, timeout: float | None = None
) -> AsyncIterator[Binding]:
    """A binding to a service, with a mount's credential. Its `call` waits through failovers."""
    config = load_config(Path(config_path))
    machine = _machine(config, Role.MOUNT)
    with ungrouped():
        async with trio.open_nursery() as nursery:
            dialer = Dialer(machine, nursery)
            locator = ServiceLocator(machine, config, dialer, name)
            binding = Binding(locator, dialer, kind.endpoint, config.timings, timeout=timeout)
            nursery.start_soon(locator.run)
            nursery.start_soon(binding.run)
            yield binding
            nursery.cancel_scope.cancel()


def _machine(config: Config, role: Role, name: str | None = None) -> Machine:
    return real_machine(config.credential(role, name), encrypt=config.encrypt)
