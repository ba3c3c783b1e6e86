"""`goldrush events`: the cluster's decisions, with their reasons."""

from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click
import msgspec

from fom.base.errors import UserError
from goldrush.cli.common.admin import administer
from goldrush.cli.common.options import config_option
from goldrush.cli.common.output import json_option, print_json, printable
from goldrush.cli.common.suggestions import no_such_volume

if TYPE_CHECKING:
    from fom.client.admin import Admin
    from fom.model.events import Event

FOLLOW_EVERY = 0.25


@click.command()
@click.option("--volume", metavar="NAME", help="Only this volume's, and those of the nodes.")
@click.option(
    "--limit", type=click.IntRange(1), default=200, show_default=True, help="The last so many."
)
@click.option("--follow", is_flag=True, help="Go on with new ones; with --json, one per line.")
@config_option
@json_option
def events(
    volume: str | None, limit: int, follow: bool, config_path: Path | None, as_json: bool
) -> None:
    """Show what the cluster decided and why, with the seconds of each step of a failover.

    \b
    Examples:
      goldrush events --volume shared --limit 20
      goldrush events --follow --json
    """
    import trio

    from fom.client.admin import Unreachable
    from fom.master.record_store import EVENTS_KEPT

    def chosen(found: list["Event"]) -> list["Event"]:
        return [event for event in found if volume is None or event.service in ("", volume)]

    async def show(admin: "Admin") -> None:
        found = await admin.events(limit=limit if volume is None else EVENTS_KEPT)
        if volume is not None:
            known = {event.service for event in found if event.service}
            known |= {each.service.name for each in (await admin.status()).services}
            if volume not in known and not follow:
                raise UserError(no_such_volume(volume, known))
            if volume not in known:  # it may be about to be created
                click.echo(f"Warning: {no_such_volume(volume, known)}", err=True)
        if as_json and not follow:
            print_json([_as_json(event) for event in chosen(found)[-limit:]])
            return
        fresh, after = chosen(found)[-limit:], found[-1].number if found else 0
        while True:
            for event in fresh:
                click.echo(msgspec.json.encode(_as_json(event)) if as_json else _as_line(event))
            if not follow:
                return
            await trio.sleep(FOLLOW_EVERY)
            try:
                found = await admin.events(after=after, limit=EVENTS_KEPT)
            except Unreachable:
                found = []
            fresh, after = chosen(found), found[-1].number if found else after

    administer(config_path, show)


def _time(event: "Event") -> datetime:
    return datetime.fromtimestamp(event.time_ns / 1e9).astimezone()


def _as_json(event: "Event") -> dict[str, object]:
    operator = event.operator
    return {
        "number": event.number,
        "time": _time(event).isoformat(timespec="milliseconds"),
        "kind": event.kind,
        "volume": event.service or None,
        "epoch": event.epoch or None,
        "node": event.node or None,
        "cause": event.cause,
        "reason": event.text,
        "seconds": event.seconds,
        "steps": event.steps,
        "stall": event.stall,
        "credential": operator and operator.name,
        "serial": operator and f"{operator.serial:x}",
        "from": operator and operator.host,
    }


def _as_line(event: "Event") -> str:
    details = [f"{step} {seconds:.3f} s" for step, seconds in event.steps.items()]
    if event.cause is not None:
        details.insert(0, event.cause.value)
    if (operator := event.operator) is not None:
        details.append(f"by {operator.name} ({operator.serial:x}) from {operator.host}")
    when = _time(event).strftime("%Y-%m-%d %H:%M:%S.%f")[:-3]
    about = f"{event.service}: " if event.service else ""
    aside = f" [{', '.join(details)}]" if details else ""
    return printable(f"{when}  {event.kind.value:<11}  {about}{event.text}{aside}")
