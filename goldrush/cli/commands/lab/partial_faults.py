"""The commands of `goldrush lab` that leave a host half working, and `heal`, which undoes them."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from fom.base.errors import UserError
from fom.base.units import parse_duration
from goldrush.lab import faults, links, roles
from goldrush.lab.layout import Lab
from goldrush.lab.links import Direction

_BITS = {"kbit": 10**3, "mbit": 10**6, "gbit": 10**9}

folder_argument = click.argument(
    "folder", metavar="DIR", type=click.Path(path_type=Path, readable=False)
)
_host_argument = click.argument("host")
_direction_option = click.option(
    "--direction",
    type=click.Choice(["in", "out", "both"]),
    default="both",
    show_default=True,
    callback=lambda context, option, name: Direction[name.upper()],
    help="The packets to the host, those from it, or both.",
)


@click.command()
@folder_argument
@_host_argument
@click.option("--percent", type=float, default=15.0, show_default=True)
@_direction_option
def lose(folder: Path, host: str, percent: float, direction: Direction) -> None:
    """Drop a share of a host's packets at random."""
    if not 0.01 <= percent <= 100:
        raise UserError(f"--percent {percent:g} is out of range; give 0.01 to 100")
    with _target(folder, host) as (lab, name):
        links.lose(lab, name, percent, direction)


@click.command()
@folder_argument
@_host_argument
@click.option("--mtu", type=click.IntRange(68, 1499), default=1400, show_default=True)
@_direction_option
def black_hole(folder: Path, host: str, mtu: int, direction: Direction) -> None:
    """Silently drop a host's large packets, as a wrong MTU does."""
    with _target(folder, host) as (lab, name):
        links.black_hole(lab, name, mtu, direction)


@click.command()
@folder_argument
@_host_argument
@click.option("--by", metavar="TIME", default="100ms", show_default=True, help="Each way.")
@_direction_option
def delay(folder: Path, host: str, by: str, direction: Direction) -> None:
    """Delay a host's packets."""
    seconds = _seconds("--by", by)
    with _target(folder, host) as (lab, name):
        links.delay(lab, name, seconds, direction)


@click.command()
@folder_argument
@_host_argument
@click.option("--rate", default="3mbit", show_default=True, help="In kbit, mbit or gbit a second.")
@_direction_option
def throttle(folder: Path, host: str, rate: str, direction: Direction) -> None:
    """Limit the rate of a host's link."""
    term = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]{1,9})?) ?([kmg]bit)(?:/s)?", rate.strip().lower())
    bits = round(float(term[1]) * _BITS[term[2]]) if term else 0
    if not 8 * 10**3 <= bits <= 10**11:
        raise UserError(f"--rate {rate[:40]!r} is not from 8kbit to 100gbit; write it like 3mbit")
    with _target(folder, host) as (lab, name):
        links.throttle(lab, name, bits, direction)


@click.command()
@folder_argument
@_host_argument
@click.argument("peer")
@_direction_option
def partition(folder: Path, host: str, peer: str, direction: Direction) -> None:
    """Cut HOST off from PEER alone, such as a mount from the primary."""
    with _target(folder, host) as (lab, name):
        links.partition(lab, name, roles.resolve(lab, peer), direction)


@click.command()
@folder_argument
@_host_argument
@click.option("--run", metavar="TIME", default="30ms", show_default=True)
@click.option("--stop", metavar="TIME", default="300ms", show_default=True)
def starve(folder: Path, host: str, run: str, stop: str) -> None:
    """Run and stop a host's processes in turn, as on an overloaded hypervisor."""
    running, stopped = _seconds("--run", run), _seconds("--stop", stop)
    with _target(folder, host) as (lab, name):
        faults.starve(lab, name, running, stopped)


@click.command()
@folder_argument
@_host_argument
@click.option("--stall", metavar="TIME", default="200ms", show_default=True)
def slow_disk(folder: Path, host: str, stall: str) -> None:
    """Make each sync of a node's disk wait. Needs a lab with --disks."""
    seconds = _seconds("--stall", stall)
    with _target(folder, host) as (lab, name):
        faults.slow_disk(lab, name, seconds)


@click.command()
@folder_argument
@click.argument("host", required=False)
def heal(folder: Path, host: str | None) -> None:
    """Undo every fault but cut, kill and freeze, on one host or on all."""
    for each in Lab.at(folder).hosts if host is None else [host]:
        with _target(folder, each) as (lab, name):
            faults.heal(lab, name)


COMMANDS = [lose, black_hole, delay, throttle, partition, starve, slow_disk, heal]


@contextmanager
def _target(folder: Path, host: str) -> Iterator[tuple[Lab, str]]:
    """Find the host, and print its name once the fault is in place."""
    lab = Lab.at(folder)
    name = roles.resolve(lab, host)
    yield lab, name
    click.echo(name)


def _seconds(option: str, text: str) -> float:
    seconds = parse_duration(text)
    if not 0.001 <= seconds <= 60:
        raise UserError(f"{option} {text} is out of range; give 1ms to 60s")
    return seconds
