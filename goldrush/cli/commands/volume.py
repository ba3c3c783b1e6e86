"""`goldrush volume`: create, list, change, move and delete volumes."""

import os
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click
from msgspec.structs import replace

from fom.base.errors import UserError
from fom.base.units import format_size, parse_duration, parse_size
from goldrush.cli.commands.snapshot.schedule_options import parse_interval, parse_retention
from goldrush.cli.common.admin import POLL, administer, asking, yes_option
from goldrush.cli.common.options import config_option
from goldrush.cli.common.output import json_option, print_json, print_table, printable
from goldrush.protocol.settings import KIND, Durability, Settings

if TYPE_CHECKING:
    from fom.client.admin import Admin
    from fom.model.status import ServiceStatus, Status

MIN_SIZE = 1 << 20
MAX_RAW_SIZE = 1 << 43  # below the largest file of ext4, which holds it
SECTOR = 4096
CREATE_WAIT = 15.0
NO_VALUE = ("none", "never", "off")

_COPIES = click.IntRange(1, 3)
_DURABILITY = click.Choice([each.value for each in Durability], case_sensitive=False)
_DURABILITY_HELP = "mirrored: in every copy's journal before a reply. disk: on every copy's disk."
_KEEP_HELP = "Which scheduled snapshots stay. Default: 24h,7d,4w, one for each hour, day and week."
_CRITICAL_HELP = "Pause the whole cluster, and run its hook, while no copy of it is in sync."


@click.group()
def volume() -> None:
    """Create, list, change, move and delete volumes."""


@volume.command()
@click.argument("name")
@click.option("--copies", type=_COPIES, default=2, show_default=True)
@click.option("--durability", type=_DURABILITY, default="mirrored", help=_DURABILITY_HELP)
@click.option("--critical", is_flag=True, help=_CRITICAL_HELP)
@click.option("--raw", metavar="SIZE", help="Make a block device of this size, for `attach`.")
@click.option("--size-limit", metavar="SIZE", help="The most that its files may take.")
@click.option("--owner", metavar="USER[:GROUP]", help="Of its top folder. Default: you.")
@config_option
@json_option
def create(
    name: str,
    copies: int,
    durability: str,
    critical: bool,
    raw: str | None,
    size_limit: str | None,
    owner: str | None,
    config_path: Path | None,
    as_json: bool,
) -> None:
    """Create a volume, and return once it can be used.

    \b
    Examples:
      goldrush volume create shared
      goldrush volume create ledger --copies 3 --durability disk --critical
      goldrush volume create disk1 --raw 20G
    """

    settings = Settings(
        durability=Durability(durability),
        size_limit=None if size_limit is None else _size_limit(size_limit),
        raw_size=None if raw is None else _raw_size(raw),
        owner=_owner(owner),
    )
    _check(settings)

    async def work(admin: "Admin") -> None:
        await admin.create(name, KIND, settings.encode(), copies=copies, critical=critical)
        await _until_usable(admin, name, "created")
        await _report(admin, name, "Created", as_json)

    administer(config_path, work)


@volume.command("list")
@click.option("--deleted", is_flag=True, help="Those that are deleted, and can be undeleted.")
@config_option
@json_option
def list_volumes(deleted: bool, config_path: Path | None, as_json: bool) -> None:
    """List the volumes."""
    from goldrush.cli.commands.monitoring.status import print_volumes
    from goldrush.reports.cluster import cluster_report

    status = administer(config_path, lambda admin: admin.status())
    report = cluster_report(status)
    if deleted:
        _print_deleted(status, as_json)
    elif as_json:
        print_json(report.volumes)
    else:
        print_volumes(report)


def _print_deleted(status: "Status", as_json: bool) -> None:
    rows = [
        {
            "name": each.service.name,
            "id": each.service.id,
            "nodes": ", ".join(each.service.plexes),
            "kept_until": datetime.fromtimestamp(each.kept_until_ns // 10**9).astimezone(),
        }
        for each in status.deleted
    ]
    if as_json:
        print_json(rows)
    elif rows:
        print_table(("Volume", "Id", "Nodes", "Kept until"), (list(row.values()) for row in rows))
    else:
        click.echo("No deleted volume is kept.")


@volume.command("set")
@click.argument("name")
@click.option("--copies", type=_COPIES)
@click.option("--durability", type=_DURABILITY, help=_DURABILITY_HELP)
@click.option("--critical/--no-critical", default=None, help=_CRITICAL_HELP)
@click.option("--raw", metavar="SIZE", help="Grow a raw volume to this size.")
@click.option("--size-limit", metavar="SIZE|none", help="The most that its files may take.")
@click.option("--scrub-every", metavar="TIME|never", help="How often its copies are verified.")
@click.option("--snapshot-every", metavar="TIME|never", help="How often it is snapshotted.")
@click.option("--snapshot-keep", metavar="COUNTS|default", help=_KEEP_HELP)
@config_option
@json_option
def set_volume(
    name: str,
    copies: int | None,
    durability: str | None,
    critical: bool | None,
    raw: str | None,
    size_limit: str | None,
    scrub_every: str | None,
    snapshot_every: str | None,
    snapshot_keep: str | None,
    config_path: Path | None,
    as_json: bool,
) -> None:
    """Change a volume while it is in use. `status` shows a new copy's progress.

    \b
    Examples:
      goldrush volume set shared --copies 3
      goldrush volume set shared --size-limit 500G
      goldrush volume set shared --snapshot-every 1h --snapshot-keep 24h,7d,4w
    """
    from fom.model.orders import Configure

    changes: dict[str, object] = {}
    if durability is not None:
        changes["durability"] = Durability(durability)
    if raw is not None:
        changes["raw_size"] = _raw_size(raw)
    if size_limit is not None:
        changes["size_limit"] = _size_limit(size_limit)
    if scrub_every is not None:
        changes["scrub_every"] = _scrub_interval(scrub_every)
    if snapshot_every is not None:
        is_off = snapshot_every.strip().lower() in NO_VALUE
        changes["snapshot_every"] = None if is_off else parse_interval(snapshot_every)
    if snapshot_keep is not None:
        is_default = snapshot_keep.strip().lower() == "default"
        changes["snapshot_keep"] = None if is_default else parse_retention(snapshot_keep)
    if not changes and copies is None and critical is None:
        raise UserError("nothing to change; see `goldrush volume set --help`")

    async def work(admin: "Admin") -> None:
        stored = (await admin.service(name)).service.settings
        old = Settings.decode(stored)
        new = replace(old, **changes)
        if new.raw_size is not None and old.raw_size is None:
            raise UserError(f"{name} holds files, not a block device; use --size-limit")
        if new.raw_size is not None and old.raw_size is not None and new.raw_size < old.raw_size:
            least = format_size(old.raw_size)
            raise UserError(f"shrinking {name} would lose data; give {least} or more")
        _check(new)
        encoded = new.encode() if changes else None
        words = ", ".join(
            f"{key} from {_spelled(getattr(old, key))} to {_spelled(value)}"
            for key, value in changes.items()
            if value != getattr(old, key)
        )
        await admin.execute(Configure(name, copies, critical, encoded, stored, words))
        await _report(admin, name, "Changed", as_json)

    administer(config_path, work)


@volume.command()
@click.argument("name")
@click.argument("node")
@click.option("--no-wait", is_flag=True, help="Return at once; the move goes on.")
@config_option
@json_option
def move(name: str, node: str, no_wait: bool, config_path: Path | None, as_json: bool) -> None:
    """Make NODE the volume's primary.

    If NODE has no copy it gets one first, in place of the old primary's.

    \b
    Example:
      goldrush volume move shared beta
    """
    from fom.model.orders import Move
    from fom.model.service import Condition
    from fom.model.status import ServiceState

    node = node.strip().lower()

    def has_arrived(now: "ServiceStatus") -> bool:
        copy = next((copy for copy in now.copies if copy.node == node), None)
        if node in now.needs or now.state is ServiceState.UNAVAILABLE or copy is None:
            raise UserError(f"the move of {name} waits: {now.reason}; see `goldrush status`")
        if now.service.primary != node or copy.condition is not Condition.SERVING:
            return False
        return now.state is not ServiceState.RECOVERING

    async def work(admin: "Admin") -> None:
        await admin.execute(Move(name, node))
        if not no_wait:
            await _until(admin, name, has_arrived)
        await _report(admin, name, "Moving" if no_wait else "Moved", as_json)

    administer(config_path, work)


@volume.command()
@click.argument("name")
@click.option(
    "--now", is_flag=True, help="Erase its copies at once, also if it is deleted already."
)
@yes_option
@config_option
def delete(name: str, now: bool, yes: bool, config_path: Path | None) -> None:
    """Delete a volume. Its mounts get errors from then on, and its name is free.

    Its copies are kept for a day, or until their space is needed, so `undelete` can bring it back.
    """
    from fom.operations import questions

    kept = administer(
        config_path, lambda admin: questions.delete(admin, asking(yes), name, now=now)
    )
    click.echo(f"Deleted {name}.")
    if kept:
        click.echo(f"For now, `goldrush volume undelete {name}` brings it back.", err=True)


@volume.command()
@click.argument("name", metavar="NAME|ID")
@click.option("--as", "new_name", metavar="NAME", help="Its name, if the old one is in use again.")
@config_option
@json_option
def undelete(name: str, new_name: str | None, config_path: Path | None, as_json: bool) -> None:
    """Bring back a deleted volume; of several with one name, the one deleted last.

    \b
    Examples:
      goldrush volume undelete shared
      goldrush volume undelete shared --as shared-old
    """
    from fom.model.orders import Undelete

    async def work(admin: "Admin") -> None:
        status = await admin.status()
        kept = [e.service for e in status.deleted if name in (e.service.name, e.service.id)]
        if not kept:
            raise UserError(
                f"no deleted volume {name[:100]!r} is kept; see `goldrush volume list --deleted`"
            )
        called = new_name or kept[-1].name
        if any(each.service.name == called for each in status.services):
            raise UserError(f"there is another {called} now; give a new name with --as")
        await admin.execute(Undelete(kept[-1].id, called))
        await _until_usable(admin, called, "undeleted")
        await _report(admin, called, "Undeleted", as_json)

    administer(config_path, work)


@volume.command()
@click.argument("name")
@click.argument("node")
@yes_option
@config_option
def promote(name: str, node: str, yes: bool, config_path: Path | None) -> None:
    """The last resort: serve from NODE's stale copy, and give up what it lacks."""
    from fom.operations import questions

    node = node.strip().lower()
    administer(config_path, lambda admin: questions.promote(admin, asking(yes), name, node))
    click.echo(f"{node} is the primary of {name}.")


async def _until_usable(admin: "Admin", name: str, verb: str) -> None:
    import trio

    from fom.model.status import ServiceState

    with trio.move_on_after(CREATE_WAIT):
        usable = (ServiceState.HEALTHY, ServiceState.DEGRADED)
        await _until(admin, name, lambda now: now.state in usable)
    if (found := await admin.service(name)).state is ServiceState.UNAVAILABLE:
        raise UserError(f"{name} was {verb}, but {found.reason}; see `goldrush status`")


def _spelled(value: object) -> str:
    return str(value.value if isinstance(value, Durability) else value).lower()


async def _until(admin: "Admin", name: str, done: Callable[["ServiceStatus"], bool]) -> None:
    import trio

    began = trio.current_time()
    while not done(await admin.service(name)):
        await trio.sleep(min(1.0, POLL + (trio.current_time() - began) / 10))


async def _report(admin: "Admin", name: str, verb: str, as_json: bool) -> None:
    from goldrush.reports.cluster import cluster_report

    for found in cluster_report(await admin.status()).volumes:
        if found.name == name and as_json:
            print_json(found)
        elif found.name == name:
            nodes = ", ".join(copy.node for copy in found.copies)
            state = found.state.value + (f" ({found.reason})" if found.reason else "")
            click.echo(printable(f"{verb} {name}: {state}; on {nodes}, led by {found.primary}."))


def _check(settings: Settings) -> None:
    if settings.raw_size is not None and settings.size_limit is not None:
        raise UserError("a raw volume's size is its limit; leave out --size-limit")


def _raw_size(text: str) -> int:
    size = parse_size(text)
    if size % SECTOR or not MIN_SIZE <= size <= MAX_RAW_SIZE:
        raise UserError(
            f"--raw {text.strip()} does not fit a block device; give a multiple of 4 KiB from "
            f"{format_size(MIN_SIZE)} to {format_size(MAX_RAW_SIZE)}"
        )
    return size


def _size_limit(text: str) -> int | None:
    if text.strip().lower() in NO_VALUE:
        return None
    if (size := parse_size(text)) < MIN_SIZE:
        raise UserError(f"--size-limit {text.strip()} is under 1 MiB; give a unit, like 10G")
    return size


def _scrub_interval(text: str) -> float | None:
    if text.strip().lower() in NO_VALUE:
        return None
    if (seconds := parse_duration(text, may_be_months=True)) < 1:
        raise UserError(f"--scrub-every {text.strip()} would never rest; give a time like 7d")
    return seconds


def _owner(text: str | None) -> tuple[int, int]:
    import grp
    import pwd

    if text is None:
        return os.getuid(), os.getgid()
    user, _, group = (part.strip() for part in text.partition(":"))
    try:
        uid = int(user) if user.isdecimal() else pwd.getpwnam(user).pw_uid
        if group:
            gid = int(group) if group.isdecimal() else grp.getgrnam(group).gr_gid
        else:
            gid = pwd.getpwuid(uid).pw_gid
        if max(uid, gid) < (1 << 32) - 1:
            return uid, gid
    except (KeyError, OverflowError, ValueError):
        pass
    raise UserError(f"--owner {text[:100]!r} is unknown here; give numbers, like 1000:1000")
