"""Asks the volumes' primaries who is doing what: for `clients`, `locks`, `top` and the console."""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple, TypeVar

import trio

from fom.base.errors import UserError
from fom.client.admin import ATTEMPT_TIMEOUTS, Admin
from fom.model.status import ServiceState, ServiceStatus, Status
from fom.rpc.message import ConnectionLost, Message, Refused
from goldrush.protocol.activity import ACTIVITY, Activity, Evict, Observe
from goldrush.protocol.settings import KIND

R = TypeVar("R")

ASKED_AT_ONCE = 200
PATIENCE_SECONDS = 5.0  # for a failover to end


class Activities(NamedTuple):
    found: dict[str, Activity]  # by the volume's name
    troubles: dict[str, str]  # why each of the others could not be asked


def volumes_in(status: Status) -> list[ServiceStatus]:
    return [each for each in status.services if each.service.kind == KIND]


async def observe(
    admin: Admin,
    question: Observe,
    wanted: Callable[[Status], Sequence[ServiceStatus]],
    patience: float = PATIENCE_SECONDS,
) -> Activities:
    """Ask the wanted volumes all at once. One that is failing over is asked again."""
    result, limiter = Activities({}, {}), trio.CapacityLimiter(ASKED_AT_ONCE)
    deadline = trio.current_time() + patience + question.seconds

    async def ask(status: Status, volume: ServiceStatus) -> None:
        name = volume.service.name
        try:
            async with limiter:
                result.found[name] = await _call(admin, status, volume, question, question.seconds)
        except UserError as error:
            result.troubles[name] = str(error)

    while True:
        status = await admin.status()
        result.troubles.clear()
        async with trio.open_nursery() as nursery:
            for volume in wanted(status):
                if volume.service.name not in result.found:
                    nursery.start_soon(ask, status, volume)
        if not (result.troubles and patience) or trio.current_time() > deadline:
            return Activities(dict(sorted(result.found.items())), result.troubles)
        await trio.sleep(admin.timings.heartbeat)


def find_client(activities: Activities, word: str) -> tuple[str, str]:
    """The volume and the id of the one mount that has this host, or an id that begins so."""
    matches: Collection[tuple[str, str]] = [
        (volume, client.id)
        for volume, activity in activities.found.items()
        for client in activity.clients
        if client.host == word or (len(word) >= 4 and client.id.startswith(word.lower()))
    ]
    if len(matches) > 1:
        raise UserError(
            f"{len(matches)} mounts match {word[:100]!r}; give the id that `goldrush clients` shows"
        )
    for match in matches:
        return match
    unasked = "".join(f" ({name}: {why})" for name, why in list(activities.troubles.items())[:3])
    raise UserError(
        f"no mount has the id or the host {word[:100]!r}{unasked}; `goldrush clients` lists them"
    )


async def evict(admin: Admin, name: str, client: str) -> None:
    """Return once the session has ended, whichever primary ended it."""
    deadline = trio.current_time() + 2 * PATIENCE_SECONDS
    while True:
        volume = await admin.service(name)
        try:
            await _call(admin, await admin.status(), volume, Evict(client), admin.timings.lease)
            return
        except UserError as error:
            if trio.current_time() > deadline:
                raise UserError(f"the mount may not have been evicted: {error}") from None
        await trio.sleep(admin.timings.heartbeat)


async def _call(
    admin: Admin, status: Status, volume: ServiceStatus, message: Message[R], seconds: float
) -> R:
    service = volume.service
    node = next((each for each in status.nodes if each.member.name == service.primary), None)
    if node is None or not node.up:
        raise UserError(volume.reason or f"{service.primary} is down")
    try:
        with trio.fail_after(seconds + ATTEMPT_TIMEOUTS * admin.timings.failure):
            connection = await admin.dial_plex(node.member, ACTIVITY, service.id)
            try:
                return await connection.call(message)
            finally:
                connection.close("the call is over")
    except Refused as refusal:
        raise UserError(volume.reason or str(refusal)) from None
    except (ConnectionLost, trio.TooSlowError):
        if volume.state is not ServiceState.UNAVAILABLE and not node.disks:
            raise UserError(
                f"its primary {service.primary} cannot tell; upgrade goldrush there"
            ) from None
        raise UserError(volume.reason or f"its primary {service.primary} does not answer") from None
