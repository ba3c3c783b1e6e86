"""`goldrush snapshot send` and `receive`: a snapshot as a stream on standard output and input."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click
from msgspec.structs import replace

from fom.base.buffer import Buffer
from fom.base.errors import UserError
from goldrush.cli.commands.snapshot.connecting import with_client
from goldrush.cli.common.options import config_option
from goldrush.protocol.records import BLOCK, MAX_FILE_SIZE
from goldrush.protocol.settings import KIND, Settings

if TYPE_CHECKING:
    from fom.client.admin import Admin
    from goldrush.om.snapshots.client import SnapshotClient
    from goldrush.protocol.snapshots.snapshot_rows import StreamHeader

PIPE_BYTES = 1 << 20


@click.command()
@click.argument("volume")
@click.argument("name")
@click.option("--since", metavar="NAME", help="Send only what has changed since this snapshot.")
@config_option
def send(volume: str, name: str, since: str | None, config_path: Path | None) -> None:
    """Write a snapshot to standard output, for `snapshot receive`.

    \b
    Examples:
      goldrush snapshot send shared monday | gzip > monday.gz
      goldrush snapshot send shared tuesday --since monday |
        ssh backup goldrush snapshot receive shared
    """
    import trio

    from goldrush.om.snapshots import transfer
    from goldrush.om.snapshots.stream import StreamWriter

    if sys.stdout.isatty():
        raise UserError("a stream is not for a terminal; send it to a file or a pipe")
    _widen_pipe(sys.stdout.fileno())

    async def work(client: "SnapshotClient", _: object) -> None:
        found, *base = await client.find_all([name] if since is None else [name, since])
        with _progress(f"sending {found.name}", None if base else found.blocks * BLOCK) as advance:

            async def write(parts: Sequence[Buffer]) -> None:
                await trio.to_thread.run_sync(_write_out, parts, abandon_on_cancel=True)
                advance(sum(map(len, parts)))

            await transfer.send(client, found, base[0] if base else None, StreamWriter(write))

    with_client(config_path, volume, work)


@click.command()
@click.argument("volume")
@click.option("--force", is_flag=True, help="Snapshot and replace changes that VOLUME has had.")
@click.option("--copies", type=click.IntRange(1, 3), help="If VOLUME has to be made. Default: 2.")
@config_option
def receive(volume: str, force: bool, copies: int | None, config_path: Path | None) -> None:
    """Read a stream of `snapshot send` from standard input into VOLUME, making it if need be.

    The snapshot arrives under its own name, and VOLUME then shows it. A stream that is cut short,
    altered or does not fit is refused, and changes nothing.

    \b
    Example:
      gzip -dc monday.gz | goldrush snapshot receive shared-copy
    """
    import trio

    from fom.model.orders import Configure
    from goldrush.om.snapshots import transfer
    from goldrush.om.snapshots.stream import StreamReader

    if sys.stdin.isatty():
        raise UserError("this reads a stream from standard input; give it a file or a pipe")
    _widen_pipe(sys.stdin.fileno())

    async def work(client: "SnapshotClient", admin: "Admin") -> None:
        with _progress("receiving", None) as advance:

            async def read(count: int) -> bytes:
                found = await trio.to_thread.run_sync(_read_in, count, abandon_on_cancel=True)
                advance(len(found))
                return found

            reader = StreamReader(read)
            header = await reader.header()
            is_new = await _make_if_missing(admin, volume, header, copies)
            try:
                received = await transfer.receive(client, header, reader, force=force)
            except UserError:
                if is_new and not reader.is_verified:
                    await _remove(admin, volume)
                raise
        stored = (await admin.service(volume)).service.settings
        settings = Settings.decode(stored)
        if settings.raw_size != header.raw_size:
            grown = replace(settings, raw_size=header.raw_size).encode()
            words = f"raw_size from {settings.raw_size} to {header.raw_size}"
            await admin.execute(Configure(volume, None, None, grown, stored, words))
        made = "the new volume " * is_new
        click.echo(f"Received the snapshot {received.snapshot.name} into {made}{volume}.")
        if received.undo is not None:
            click.echo(f"What it held before is in the snapshot {received.undo.name}.")

    with_client(config_path, volume, work)


async def _make_if_missing(
    admin: "Admin", volume: str, header: "StreamHeader", copies: int | None
) -> bool:
    status = await admin.status()
    if any(each.service.name == volume for each in status.services):
        return False
    if header.base_id:
        raise UserError(
            f"there is no volume {volume[:100]!r}, and the stream holds only the changes since the "
            f"snapshot {header.base_name[:200]!r}; receive a full stream first"
        )
    if header.raw_size is not None and not 0 < header.raw_size <= MAX_FILE_SIZE:
        raise UserError("the stream makes no sense: its header is impossible")
    settings = Settings(raw_size=header.raw_size)
    holders = sum(not node.member.witness for node in status.nodes)
    await admin.create(volume, KIND, settings.encode(), copies=copies or min(2, holders))
    return True


async def _remove(admin: "Admin", volume: str) -> None:
    """Take back a volume that was made for a stream which then failed."""
    from fom.operations import questions

    with suppress(UserError):
        await questions.delete(admin, lambda *_: None, volume, now=True)


def _widen_pipe(descriptor: int) -> None:
    import fcntl

    with suppress(OSError):  # It is no pipe, or the system allows none so large.
        fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, PIPE_BYTES)


def _write_out(parts: Sequence[Buffer]) -> None:
    try:
        for part in parts:
            left = memoryview(part)
            while left:
                left = left[os.write(sys.stdout.fileno(), left) :]
    except OSError as error:
        raise UserError(f"cannot write the stream: {error.strerror}") from None


def _read_in(count: int) -> bytes:
    parts = []
    try:
        while count and (part := os.read(sys.stdin.fileno(), count)):
            parts.append(part)
            count -= len(part)
    except OSError as error:
        raise UserError(f"cannot read the stream: {error.strerror}") from None
    return b"".join(parts)


@contextmanager
def _progress(what: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """A bar on standard error, if that is a terminal. The total is only an estimate."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.DownloadColumn(binary_units=True),
        progress.TransferSpeedColumn(),
        progress.TimeRemainingColumn(),
    )
    console = Console(stderr=True)
    with progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(what, total=total or None)
        yield lambda count: bar.advance(task, count)
