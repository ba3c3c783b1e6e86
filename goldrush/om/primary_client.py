"""Makes an operator's calls on whichever node is the volume's primary."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, ClassVar, TypeVar

import trio

from fom.base.errors import UserError, ungrouped
from fom.base.wakeup import Wakeup
from fom.client.admin import Admin
from fom.model.service import Service
from fom.model.status import ServiceState
from fom.rpc.connection import Connection, Request
from fom.rpc.message import ConnectionLost, Endpoint, Message, Refused
from goldrush.protocol.features import Feature
from goldrush.protocol.settings import KIND

T = TypeVar("T")

PRIMARY_WAIT_SECONDS = 30.0  # for a primary that serves
RETRY_SECONDS = 0.1
DIAL_SECONDS = 2.0
WATCH_SECONDS = 1.0  # between two looks at who the primary is, while a call is unanswered
TOO_OLD_AFTER = 20  # times that a healthy primary has said that it has no such endpoint


class PrimaryClient:
    """Every method raises UserError with the reason if it cannot be done."""

    endpoint: ClassVar[Endpoint]
    feature: ClassVar[Feature]  # what a primary lacks if it has no such endpoint

    def __init__(
        self,
        admin: Admin,
        volume: str,
        patience: float = PRIMARY_WAIT_SECONDS,
    ) -> None:
        self.volume = volume
        self.news = Wakeup()  # notified when a connection closes
        self._admin = admin
        self._dialer = admin.dialer
        self._patience = patience
        self._connection: Connection | None = None
        self._service: Service | None = None
        self._absences = 0

    async def call(self, message: Message[T]) -> T:
        return await self.on_primary(lambda connection: connection.call(message))

    async def on_primary(self, work: Callable[[Connection], Awaitable[T]]) -> T:
        """Run `work`, and run it again on a new connection each time that it loses one."""
        deadline = trio.current_time() + self._patience
        while True:
            began = None
            try:
                connection = await self._connect()
                began = trio.current_time()
                with ungrouped():
                    async with trio.open_nursery() as nursery:
                        nursery.start_soon(self._close_if_deposed, connection)
                        result = await work(connection)
                        nursery.cancel_scope.cancel()
                return result
            except Refused as refusal:
                raise UserError(str(refusal)) from None
            except ConnectionLost as error:
                if began is not None and trio.current_time() - began > WATCH_SECONDS:
                    deadline = trio.current_time() + self._patience
                if trio.current_time() > deadline:
                    raise UserError(
                        f"no primary of {self.volume} answers ({error}); see `goldrush status`"
                    ) from None
            await trio.sleep(RETRY_SECONDS)

    def handle(self, request: Request[Any]) -> None:
        request.refuse("this side takes no calls")

    def closed(self, why: ConnectionLost) -> None:
        self.news.notify()

    async def _connect(self) -> Connection:
        if self._connection is not None and self._connection.is_open:
            return self._connection
        try:
            status = await self._admin.status()
            found = next((e for e in status.services if e.service.name == self.volume), None)
            found = found or await self._admin.service(self.volume)
        except UserError as error:
            if self._service is None:
                raise
            raise ConnectionLost(str(error)) from None
        service = found.service
        if service.kind != KIND:
            raise UserError(f"{self.volume} is not a volume; see `goldrush volume list`")
        if self._service is not None and service.id != self._service.id:
            raise UserError(f"{self.volume} was deleted meanwhile")
        self._service = service
        address = next(n.member.address for n in status.nodes if n.member.name == service.primary)
        try:
            with trio.fail_after(DIAL_SECONDS):
                self._connection = await self._dialer.dial(
                    address, self.endpoint, self, target=service.id, node=service.primary
                )
        except (ConnectionLost, trio.TooSlowError) as error:
            is_absent = found.state is ServiceState.HEALTHY and "not served there" in str(error)
            self._absences = self._absences + 1 if is_absent else 0
            if self._absences == TOO_OLD_AFTER:
                raise UserError(
                    f"the feature {self.feature.name} needs a newer release on {service.primary}; "
                    "upgrade there first"
                ) from None
            raise ConnectionLost(found.reason or str(error) or "it is silent") from None
        return self._connection

    async def _close_if_deposed(self, connection: Connection) -> None:
        """A command can take hours, so silence proves nothing. A new epoch does."""
        assert self._service is not None
        while connection.is_open:
            await trio.sleep(WATCH_SECONDS)
            with suppress(UserError):
                found = await self._admin.service(self.volume)
                if found.service.epoch > self._service.epoch:
                    connection.close("the primary has changed")
