"""`goldrush quota`: limit the size and the number of files of a directory."""

from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import click

from fom.base.errors import UserError
from fom.base.units import parse_size
from goldrush.cli.common.admin import administer
from goldrush.cli.common.options import config_option
from goldrush.cli.common.output import json_option, print_json, print_table, printable

if TYPE_CHECKING:
    from goldrush.om.quota_client import QuotaClient

T = TypeVar("T")

MAX_LIMIT = 1 << 62


@click.group()
def quota() -> None:
    """Limit what a directory and all below it may hold.

    A call that would pass a limit gives EDQUOT. Moving a file into or out of the directory gives
    EXDEV, so `mv` copies it.
    """


@quota.command("set")
@click.argument("place", metavar="VOLUME/DIR")
@click.option("--size", metavar="SIZE", help="The most data, such as 10G. Or: none.")
@click.option("--files", metavar="N", help="The most files and directories. Or: none.")
@config_option
@json_option
def set_quota(
    place: str, size: str | None, files: str | None, config_path: Path | None, as_json: bool
) -> None:
    """Set or change the quota of a directory, which may be full of files and in use.

    It returns once they have all been counted. A limit that is left out stays as it is.

    \b
    Example:
      goldrush quota set shared/teams/web --size 100G --files 1000000
    """
    from goldrush.protocol.paths import split_volume
    from goldrush.reports.quotas import quota_report, usage_text

    if size is None and files is None:
        raise UserError("no limit was given; add --size, --files or both")
    volume, path = split_volume(place)
    limits = _limit("--size", size, parse_size), _limit("--files", files, _parse_count)
    listed = _with_client(config_path, volume, lambda client: client.set(path, *limits))
    report = quota_report(volume, listed)
    if as_json:
        print_json(report)
    elif (report.max_bytes, report.max_files) == (None, None):
        click.echo(printable(f"{place} has no quota."))
    else:
        click.echo(printable(f"{place} has a quota, and uses {usage_text(report)}."))


@quota.command("list")
@click.argument("volume")
@config_option
@json_option
def list_quotas(volume: str, config_path: Path | None, as_json: bool) -> None:
    """List the quotas of VOLUME, and what each directory uses."""
    from goldrush.reports.quotas import quota_report, quotas_table

    listed = _with_client(config_path, volume, lambda client: client.list())
    reports = [quota_report(volume, each) for each in listed]
    if as_json:
        print_json(reports)
    elif reports:
        table = quotas_table(reports)
        print_table(table.columns, table.rows, right=table.right)
    else:
        click.echo(f"{volume} has no quotas.")


@quota.command()
@click.argument("place", metavar="VOLUME/DIR")
@config_option
def remove(place: str, config_path: Path | None) -> None:
    """Remove the quota of a directory. Its files stay."""
    from goldrush.protocol.paths import split_volume

    volume, path = split_volume(place)

    async def work(client: "QuotaClient") -> None:
        if all(each.path != b"/" + path for each in await client.list()):
            raise UserError(f"{place} has no quota; see `goldrush quota list {volume}`")
        await client.set(path, None, None)

    _with_client(config_path, volume, work)
    click.echo(printable(f"Removed the quota of {place}."))


def _with_client(
    config_path: Path | None, volume: str, work: Callable[["QuotaClient"], Awaitable[T]]
) -> T:
    from goldrush.om.quota_client import QuotaClient

    return administer(config_path, lambda admin: work(QuotaClient(admin, volume)))


def _limit(option: str, text: str | None, parse: Callable[[str], int]) -> int | None:
    from goldrush.protocol.quotas.calls import KEEP

    if text in (None, "none"):
        return KEEP if text is None else None
    try:
        limit = parse(text)
    except UserError as error:
        raise UserError(f"{option}: {error}") from None
    if not 0 < limit <= MAX_LIMIT:
        raise UserError(f"{option} {text[:40]} is out of range; give more than 0, or none")
    return limit


def _parse_count(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 20):
        raise UserError(f"{text[:40]!r} is not a whole number")
    return int(text)
