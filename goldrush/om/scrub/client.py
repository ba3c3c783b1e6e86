"""The operator's end of a scrub. It follows the volume from one primary to the next."""

from collections.abc import Callable

import trio

from fom.base.errors import UserError
from fom.client.admin import Admin
from fom.rpc.dialer import Dialer
from fom.rpc.message import ConnectionLost, Refused
from goldrush.protocol.scrub import SCRUBBING, Look, Scrub, ScrubReport
from goldrush.protocol.settings import KIND

POLL_SECONDS = 0.1
ANSWER_SECONDS = 5.0  # seconds, for one answer
PRIMARY_WAIT_SECONDS = 30.0  # seconds, for a primary that serves
RESTARTS = 5


async def scrub_volume(
    admin: Admin, dialer: Dialer, name: str, rate: int, show: Callable[[ScrubReport], None]
) -> ScrubReport:
    """A primary that finds its own metadata damaged fails over, and the scrub begins again."""
    deadline, restarts = trio.current_time() + PRIMARY_WAIT_SECONDS, 0
    while True:
        found = await admin.service(name)
        service, begun = found.service, False
        if service.kind != KIND:
            raise UserError(f"{name} is not a volume; `goldrush volume list` shows those that are")
        nodes = (await admin.status()).nodes
        address = next(n.member.address for n in nodes if n.member.name == service.primary)
        connection = None
        try:
            with trio.fail_after(ANSWER_SECONDS) as timeout:
                connection = await dialer.dial(
                    address, SCRUBBING, target=service.id, node=service.primary
                )
                await connection.call(Scrub(rate))
                begun = True
                while not (report := await connection.call(Look())).finished:
                    show(report)
                    timeout.deadline = trio.current_time() + ANSWER_SECONDS
                    await trio.sleep(POLL_SECONDS)
            report.restarts = restarts
            return report
        except (ConnectionLost, Refused, trio.TooSlowError) as error:
            trouble = found.reason or str(error) or f"{service.primary} does not answer"
        finally:
            if connection is not None:
                connection.close("the scrub is over")
        if begun:
            deadline, restarts = trio.current_time() + PRIMARY_WAIT_SECONDS, restarts + 1
        if restarts > RESTARTS or trio.current_time() > deadline:
            raise UserError(f"cannot scrub {name}: {trouble}; see `goldrush status`")
        await trio.sleep(POLL_SECONDS)
