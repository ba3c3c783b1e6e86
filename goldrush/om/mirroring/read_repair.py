"""Answers a read that meets damage from another plex, and repairs the bad copy."""

import trio

from fom.model.host import Host
from fom.rpc.message import ConnectionLost
from goldrush.om.mirroring.link import MirrorLink
from goldrush.om.mirroring.mirror_set import MirrorSet
from goldrush.protocol.mirroring import Checked, Fetch, RepairBlocks
from goldrush.protocol.view import CacheMiss, Unreadable, path_of
from goldrush.volume.live.reader import DamagedBlocks
from goldrush.volume.plex import Plex

MAX_EVENTS = 100  # events about damaged files, in one epoch


class ReadRepairer:
    """Invariant: a block is only ever replaced by data that matches its present checksum."""

    def __init__(self, host: Host, plex: Plex, mirrors: MirrorSet) -> None:
        self.repaired_blocks = 0
        self._host = host
        self._plex = plex
        self._mirrors = mirrors
        self._reported: set[tuple[int, bool]] = set()

    async def load(self, ino: int, first: int, count: int) -> None:
        if lost := await self.heal(ino, first, count):
            raise Unreadable(f"block {lost[0]} of inode {ino} is damaged on every copy")

    async def heal(self, ino: int, first: int, count: int) -> list[int]:
        """Load blocks, repairing them as need be. Returns those of which no good copy is left."""
        tried: set[int] = set()
        while damaged := await damage_in(self._plex, ino, first, count):
            if tried.issuperset(damaged):
                self._report(ino, lost=True)
                return damaged
            for block in damaged:
                if block not in tried and await self._repair(ino, block):
                    self.repaired_blocks += 1
                    self._report(ino, lost=False)
                tried.add(block)
        return []

    async def _repair(self, ino: int, block: int) -> bool:
        """Any plex will do, however stale: only data with the present checksum is taken."""
        answered: set[str] = set()
        damaged: list[MirrorLink] = []
        while True:
            for node, link in self._mirrors.links.items():
                try:
                    found, data = await link.fetch(Fetch(ino, block))
                except ConnectionLost:
                    continue
                if found and self._plex.repair(ino, block, data):
                    for other in damaged:
                        other.connection.send(RepairBlocks(ino, block), data)
                    return True
                answered.add(node)
                if not found and link.is_aligned:
                    damaged.append(link)
            if all(mirror.node in answered for mirror in self._mirrors.ack_set):
                return False
            await trio.sleep(self._host.timings.heartbeat)  # until it is back, or is dropped

    def _report(self, ino: int, *, lost: bool) -> None:
        if (ino, lost) not in self._reported and len(self._reported) < MAX_EVENTS:
            self._reported.add((ino, lost))
            what = "has blocks that are damaged on every copy that can be reached"
            if not lost:
                what = f"was damaged on {self._host.node}, and is repaired from another copy"
            self._host.record_event(f"{path_of(self._plex, ino)} {what}")


async def damage_in(plex: Plex, ino: int, first: int, count: int) -> list[int]:
    try:
        await plex.load(ino, first, count)
    except DamagedBlocks as damage:
        return damage.blocks
    return []


async def intact_block(plex: Plex, ino: int, block: int) -> bytes | None:
    while True:
        try:
            return bytes(plex.read(ino, block, 1))
        except CacheMiss:
            if await damage_in(plex, ino, block, 1):
                return None


async def verify(plex: Plex, start: bytes, max_bytes: int) -> Checked:
    found = await plex.verify(start, max_bytes)
    damaged: dict[int, list[int]] = {}
    for bad in found.damaged:
        damaged.setdefault(bad.ino, []).extend(bad.blocks)
    return Checked(found.resume, found.read_bytes, damaged, found.repaired)
