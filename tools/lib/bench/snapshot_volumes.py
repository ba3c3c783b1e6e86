"""Volumes for the benchmark of snapshots, which it fills and uses without a kernel in between."""

import io
import os
import stat
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager
from typing import NamedTuple

from fom.base.buffer import Buffer
from fom.base.identity import Role
from fom.client.admin import Admin, open_admin
from fom.machine.linux.machine import real_machine
from goldrush.lab.layout import Lab
from goldrush.om.snapshots import transfer
from goldrush.om.snapshots.client import SnapshotClient
from goldrush.om.snapshots.stream import StreamReader, StreamWriter
from goldrush.pm.manager import Options, ProcessManager, open_manager
from goldrush.protocol import rows
from goldrush.protocol.rows import ROOT, Entry, Inode
from goldrush.protocol.settings import KIND, Settings
from goldrush.protocol.snapshots.snapshot_calls import InodeItem, Item, RowItem
from goldrush.protocol.snapshots.snapshot_rows import StreamHeader
from tools.lib.simulator.scenario.kernel import SimKernel

FIRST_FILE = 3
_ITEMS_PER_FRAME = 2048


class BenchVolume(NamedTuple):
    admin: Admin
    client: SnapshotClient
    pm: ProcessManager


@asynccontextmanager
async def opened(lab: Lab, name: str, *, new_copies: int = 0) -> AsyncIterator[BenchVolume]:
    config = lab.config
    machine = real_machine(config.credential(Role.ADMIN), encrypt=config.encrypt)
    async with open_admin(machine, config) as admin:
        if new_copies:
            await admin.create(name, KIND, Settings().encode(), copies=new_copies)
            await admin.wait_until_healthy(60)
        async with open_manager(machine, config, name, SimKernel(), Options()) as pm:
            await pm.ready()
            yield BenchVolume(admin, SnapshotClient(admin, name, os.urandom), pm)


async def fill(volume: BenchVolume, files: int) -> None:
    """Make empty files, numbered from FIRST_FILE. A stream does that far quicker than calls."""
    stream = io.BytesIO()

    async def write(parts: Sequence[Buffer]) -> None:
        stream.writelines(parts)

    async def read(count: int) -> bytes:
        return stream.read(count)

    writer, items = StreamWriter(write), list(_items(files))
    end = FIRST_FILE + files
    await writer.header(
        StreamHeader(volume="", name="filled", id=os.urandom(16), taken=0, next_ino=end, blocks=0)
    )
    for start in range(0, len(items), _ITEMS_PER_FRAME):
        await writer.changes(rows.encode(items[start : start + _ITEMS_PER_FRAME]), b"")
    await writer.end()
    stream.seek(0)
    reader = StreamReader(read)
    await transfer.receive(volume.client, await reader.header(), reader, force=False)


def _items(files: int) -> Iterator[Item]:
    root = Inode(ROOT, stat.S_IFDIR | 0o755, 0, 0, 2, 0, 0, 0, parent=ROOT, entries=files)
    yield InodeItem(ROOT, rows.encode(root), True)
    inos = range(FIRST_FILE, FIRST_FILE + files)
    for key, ino in sorted((rows.entry_key(ROOT, b"%d" % ino), ino) for ino in inos):
        yield RowItem(ROOT, rows.ENTRIES, key[9:], rows.encode(Entry(ino)))
    for ino in inos:
        yield InodeItem(ino, rows.encode(Inode(ino, stat.S_IFREG | 0o644, 0, 0, 1, 0, 0, 0)), True)
        yield RowItem(ino, rows.NAMES, rows.name_key(ino, ROOT, b"%d" % ino)[9:], b"")
