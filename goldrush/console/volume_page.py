"""The tables on a volume's page. To add one, write a function and list it in `TABLES`."""

from collections.abc import Awaitable, Callable

import trio

from fom.base.errors import UserError
from fom.client.admin import Admin
from goldrush.om.quota_client import QuotaClient
from goldrush.protocol.activity import Observe
from goldrush.reports import tables
from goldrush.reports.activity import observe, volumes_in
from goldrush.reports.quotas import quota_report, quotas_table
from goldrush.reports.tables import Table

RATE_SECONDS = 1.0
FILES_SHOWN = 10


async def _activity(admin: Admin, name: str) -> list[Table]:
    found, troubles = await observe(
        admin,
        Observe(RATE_SECONDS, FILES_SHOWN, locks=True),
        lambda status: [each for each in volumes_in(status) if each.service.name == name],
        patience=0,
    )
    if name not in found:
        raise UserError(troubles.get(name, "it is not a volume"))
    return [
        tables.clients_table(found).without("Volume"),
        tables.locks_table(found[name]),
        tables.files_table(found).without("Volume"),
    ]


async def _quotas(admin: Admin, name: str) -> list[Table]:
    listed = await QuotaClient(admin, name, patience=0).list()
    return [quotas_table([quota_report(name, each) for each in listed])]


# Each takes the volume's name, and may raise UserError. The title stands over that error.
TABLES: dict[str, Callable[[Admin, str], Awaitable[list[Table]]]] = {
    "Clients and locks": _activity,
    "Quotas": _quotas,
}


async def volume_tables(admin: Admin, name: str) -> list[Table]:
    results: dict[str, list[Table]] = {}

    async def fetch(title: str) -> None:
        try:
            results[title] = await TABLES[title](admin, name)
        except UserError as error:
            results[title] = [Table(title, (), [], nothing=f"Not known just now: {error}.")]

    async with trio.open_nursery() as nursery:
        for title in TABLES:
            nursery.start_soon(fetch, title)
    return [table for title in TABLES for table in results[title]]
