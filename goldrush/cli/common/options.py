"""Options that many commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., object])


def config_option(command: Command) -> Command:
    """Give a command `--config`, which reaches it as the parameter `config_path`."""
    return click.option(
        "--config",
        "config_path",
        type=click.Path(path_type=Path, readable=False),
        metavar="FILE",
        help="The cluster's config. Default: $GOLDRUSH_CONFIG, then /etc/goldrush/cluster.toml.",
    )(command)
