"""Who is doing what, as tables of plain text. The terminal and the console show the same ones."""

from collections.abc import Mapping

import msgspec

from fom.base.units import in_units
from goldrush.protocol.activity import Activity, ClientActivity, LockUse, Rates

RATE_COLUMNS = ("Calls/s", "Read/s", "Written/s", "Mean", "Longest")
SHORT_ID = 8


class Table(msgspec.Struct, frozen=True):
    """Its cells hold users' text as it is. Whoever shows one keeps that from being markup."""

    title: str
    columns: tuple[str, ...]
    rows: list[tuple[str, ...]]
    right: tuple[str, ...] = ()  # the columns of numbers
    nothing: str = "None."  # what to say if it has no rows
    note: str = ""

    def without(self, *columns: str) -> "Table":
        kept = [index for index, column in enumerate(self.columns) if column not in columns]
        return msgspec.structs.replace(
            self,
            columns=tuple(self.columns[index] for index in kept),
            rows=[tuple(row[index] for index in kept) for row in self.rows],
        )


def volumes_table(found: Mapping[str, Activity]) -> Table:
    busiest = sorted(found.items(), key=lambda each: -each[1].rates.calls_per_second)
    rows = [(name, str(len(each.clients)), *_rates(each.rates)) for name, each in busiest]
    numbers = ("Clients", *RATE_COLUMNS)
    return Table("Volumes", ("Volume", *numbers), rows, numbers, "No volume is mounted.")


def clients_table(found: Mapping[str, Activity]) -> Table:
    clients = [(name, client) for name, each in found.items() for client in each.clients]
    clients.sort(key=lambda each: (-each[1].rates.calls_per_second, each[0], each[1].host))
    rows = [(name, *_client(client), *_rates(client.rates)) for name, client in clients]
    columns = ("Volume", "Host", "Path", "Id", "Credential", "Version", "State", "Locks")
    numbers = ("Locks", *RATE_COLUMNS)
    return Table("Clients", (*columns, *RATE_COLUMNS), rows, numbers, "Nothing is mounted.")


def files_table(found: Mapping[str, Activity]) -> Table:
    """The files whose calls took the most time in all come first."""
    files = [(name, file) for name, each in found.items() for file in each.files]
    files.sort(key=lambda f: -f[1].rates.calls_per_second * (f[1].rates.mean_seconds or 0))
    rows = [(name, file.path, *_rates(file.rates)) for name, file in files]
    columns = ("Volume", "Path", *RATE_COLUMNS)
    return Table("Busiest files", columns, rows, RATE_COLUMNS, "No call names a file just now.")


def locks_table(activity: Activity) -> Table:
    columns = ("Path", "State", "Lock", "Bytes", "Host", "Process", "Client")
    note = f"And {activity.more_locks:,} more." if activity.more_locks else ""
    rows = [_lock(lock) for lock in activity.locks]
    return Table("Locks", columns, rows, ("Process",), "No file is locked.", note)


def _client(client: ClientActivity) -> tuple[str, ...]:
    waiting = f" (+{client.waiting_locks} waiting)" if client.waiting_locks else ""
    return (
        client.host,
        client.path,
        client.id[:SHORT_ID],
        client.credential,
        client.version or ("first release" if client.credential else ""),
        client.state + ", read-only" * client.read_only,
        f"{client.locks}{waiting}",
    )


def _lock(lock: LockUse) -> tuple[str, ...]:
    waited = "" if lock.waited_seconds is None else f" for {lock.waited_seconds:,.0f} s"
    span = f"{lock.start}-{'end' if lock.end is None else lock.end}"
    return (
        lock.path,
        lock.state + waited,
        f"{lock.mode} {lock.kind}".strip(),
        span if lock.kind == "fcntl" else "",
        lock.host,
        str(lock.pid or ""),
        lock.client[:SHORT_ID],
    )


def _rates(rates: Rates) -> tuple[str, ...]:
    moved = (rates.read_bytes_per_second, rates.written_bytes_per_second)
    times = (rates.mean_seconds, rates.longest_seconds)
    return (
        f"{rates.calls_per_second:,.0f}",
        *(in_units(round(size)) for size in moved),
        *("" if seconds is None else _milliseconds(seconds) for seconds in times),
    )


def _milliseconds(seconds: float) -> str:
    return f"{1000 * seconds:,.{2 if seconds < 0.01 else 0}f} ms"
