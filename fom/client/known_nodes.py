"""A client's note of the cluster's present nodes, for when those of its config are all gone."""

import logging
import os
from pathlib import Path

import msgspec
import trio

from fom.config import Config, Member
from fom.machine import Machine
from fom.rpc.generation import Generation

log = logging.getLogger(__name__)

READ_SECONDS = 2.0


class KnownNodes(msgspec.Struct, frozen=True):
    members: tuple[Member, ...]
    generation: Generation | None = None


async def load_known(machine: Machine, config: Config) -> KnownNodes | None:
    for path in _places(config):
        with trio.move_on_after(READ_SECONDS):
            try:
                if content := await machine.disk.read_file(path):
                    return msgspec.json.decode(content, type=KnownNodes)
            except (OSError, msgspec.DecodeError) as error:
                log.debug("cannot use %s: %s", path, error)
    return None


async def save_known(machine: Machine, config: Config, known: KnownNodes) -> None:
    problems = []
    for path in _places(config):
        try:
            return await machine.disk.replace_file(path, msgspec.json.encode(known))
        except OSError as error:
            problems.append(f"{path}: {error.strerror}")
    log.warning("cannot note the cluster's present nodes in %s", "; nor in ".join(problems))
    return None


def _places(config: Config) -> list[Path]:
    """The note is kept in the bundle, or else with the user's own state if that is read-only."""
    name = f"nodes-{config.cluster_id}.json"
    state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    return [config.folder / name, Path(state, "goldrush", name)]
