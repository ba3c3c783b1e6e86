"""One scrub: verify every plex, check the tree, compare the plexes, and repair what can be."""

from collections.abc import Awaitable, Callable, Mapping

import trio

from fom.base.wakeup import called_back
from fom.rpc.message import ConnectionLost
from goldrush.om.log import Server
from goldrush.om.mirroring import read_repair
from goldrush.om.mirroring.link import MirrorLink
from goldrush.om.resync import comparison
from goldrush.om.resync.full_resync import all_work, work_in
from goldrush.om.resync.mirror_sync import EpochContext, MirrorSync
from goldrush.protocol.mirroring import Checked, RepairBlocks, Verify
from goldrush.protocol.records import BLOCK
from goldrush.protocol.scrub import MAX_LISTED, Finding, ScrubReport
from goldrush.protocol.snapshots.snapshot_rows import TRANSITION
from goldrush.protocol.view import CacheMiss, path_of, totals_of
from goldrush.volume.repair.fsck import check_tree

PIECE = 4 << 20  # the most bytes that a plex reads in one go
STEP = 256 << 10  # what a step over rows is charged, in bytes: it takes the event loop's time
INODES_PER_STEP = 64
ATTEMPTS = 3
ROUNDS = 4  # of repairs to the tree: one can bring more damage to light
MIRROR_WAIT_SECONDS = (
    15.0  # seconds for a mirror that is up to answer, as one that failed is run again
)


class ScrubRun:
    def __init__(
        self,
        context: EpochContext,
        syncs: Mapping[str, MirrorSync],
        server: Server,
        rate: int,
        report: ScrubReport,
    ) -> None:
        self._context = context
        self._syncs = syncs
        self._server = server
        self._rate = rate
        self._report = report
        self._lost: dict[int, set[int]] = {}  # blocks with no good copy, by inode
        self._done, self._to_do = 0, 1

    async def run(self) -> None:
        context, report = self._context, self._report
        mirrors = [node for node in context.service.plexes if node in self._syncs]
        totals = totals_of(context.plex)
        blocks_and_pages = totals.blocks + totals.kept + totals.inodes
        self._begin("reading", blocks_and_pages * BLOCK * (1 + len(mirrors)))
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._verify, None)
            for node in mirrors:
                nursery.start_soon(self._with_link, node, self._verify)
        for ino, blocks in sorted(self._lost.items()):
            at = min(blocks) * BLOCK
            self._note(ino, f"{len(blocks)} blocks have no good copy, the first at byte {at}")
        in_blocks = report.damage_count
        suspects = await self._check_tree()
        found = report.damage_count
        self._begin("comparing", all_work(context.log) * len(mirrors))
        for node in mirrors:
            if node not in report.unchecked:
                await self._with_link(node, lambda link: self._compare(link, not suspects))
        # A copy that differs, or was not seen, may have the tree that a repair could only guess at.
        if suspects and report.damage_count == found and not report.unchecked:
            await self._repair_tree(suspects, in_blocks)
        report.checked = [context.host.node, *(n for n in mirrors if n not in report.unchecked)]
        report.stage, report.share, report.finished = "finished", 1.0, True

    async def _with_link(self, node: str, work: Callable[[MirrorLink], Awaitable[None]]) -> None:
        """A mirror that finds its metadata damaged fails, is resynced, and is checked again."""
        report = self._report
        if (sync := self._syncs.get(node)) is None:
            return
        resyncs = sync.full_resyncs
        for _ in range(ATTEMPTS):
            if (link := await self._caught_up_link(sync)) is None:
                report.unchecked[node] = sync.trouble or "it does not answer"
                return
            if sync.full_resyncs > resyncs and node not in report.recopied:
                report.recopied.append(node)
            try:
                await work(link)
                return
            except ConnectionLost:
                continue
        report.unchecked[node] = "it keeps failing"

    async def _caught_up_link(self, sync: MirrorSync) -> MirrorLink | None:
        """Waits for a resync to end however long it takes, but not long for one to begin."""
        context, node = self._context, sync.mirror.node

        def linked() -> bool:
            return (
                node in context.log.mirrors.links
                and context.log.mirrors.links[node].connection.is_open
            )

        with trio.move_on_after(MIRROR_WAIT_SECONDS):
            await context.changed.until(lambda: linked() or context.host.is_down(node))
        await context.changed.until(lambda: not linked() or sync.caught_up)
        return sync.caught_up if linked() else None

    async def _verify(self, link: MirrorLink | None) -> None:
        """Of a mirror, or of the primary's own plex."""
        start: bytes | None = b""
        size = min(PIECE, self._rate)
        while start is not None:
            began = trio.current_time()
            checked: Checked = await (
                link.call(Verify(start, size))
                if link
                else read_repair.verify(self._context.plex, start, size)
            )
            self._report.read_bytes += checked.read_bytes
            self._report.repaired_other += checked.repaired
            for ino, blocks in checked.damaged.items():
                for block in blocks:
                    await self._repair(ino, block, link)
            self._advance(checked.read_bytes if start else 0)
            start = checked.resume
            await trio.sleep_until(began + checked.read_bytes / self._rate)

    async def _repair(self, ino: int, block: int, link: MirrorLink | None) -> None:
        plex, repairer = self._context.plex, self._context.log.repairer
        while not await repairer.heal(ino, block, 1):
            if link is not None:
                try:
                    data = plex.read(ino, block, 1)
                except CacheMiss:
                    continue
                if not await link.call(RepairBlocks(ino, block), data):
                    return  # it has become a hole
            self._report.repaired_blocks += 1
            return
        self._lost.setdefault(ino, set()).add(block)

    async def _check_tree(self) -> set[int]:
        """Returns the inodes that something is wrong with."""
        self._begin("checking the tree", totals_of(self._context.plex).inodes // INODES_PER_STEP)
        suspects = set()
        for problem in check_tree(self._context.plex):
            if problem is None:
                self._advance(1)
                await trio.sleep(STEP / self._rate)
            elif self._context.plex.get(TRANSITION) is None:  # A restore passes through anything.
                self._note(problem.ino, problem.text)
                suspects.add(problem.ino)
        return suspects

    async def _repair_tree(self, suspects: set[int], other_damage: int) -> None:
        """What the last check finds replaces all but the first `other_damage` findings."""
        report = self._report
        for _ in range(ROUNDS):
            self._begin("repairing the tree", 1)
            before = report.repaired_tree
            await self._server.repair_tree(suspects, self._note_repair)
            await called_back(self._context.log.when_synced)
            report.damage_count, report.damage = other_damage, report.damage[:other_damage]
            suspects = await self._check_tree()
            if not suspects or report.repaired_tree == before:
                return

    def _note_repair(self, ino: int, what: str) -> None:
        self._report.repaired_tree += 1
        if len(self._report.tree_repairs) < MAX_LISTED:
            self._report.tree_repairs.append(Finding(path_of(self._context.plex, ino), what))

    async def _compare(self, link: MirrorLink, tree_is_sound: bool) -> None:
        start, random = comparison.FIRST_KEY, self._context.host.machine.random
        while start != comparison.END_KEY:
            found = comparison.range_from(self._context.plex, start)
            if not await link.call(found.compare(random.getrandbits(63))):
                if not tree_is_sound:  # the mirror may be the better one
                    return self._note(None, f"the copy on {link.mirror.node} differs")
                reason = "a scrub found that it differs from the primary"
                self._syncs[link.mirror.node].distrust(reason)
                raise ConnectionLost(reason)
            start = found.end
            self._advance(work_in(found))
            await trio.sleep(STEP / self._rate)
        return None

    def _begin(self, stage: str, to_do: int) -> None:
        self._done, self._to_do = 0, max(to_do, 1)
        self._report.stage, self._report.share = stage, 0.0

    def _advance(self, done: int) -> None:
        self._done += done
        self._report.share = min(1.0, self._done / self._to_do)

    def _note(self, ino: int | None, what: str) -> None:
        self._report.damage_count += 1
        if len(self._report.damage) < MAX_LISTED:
            path = "/" if ino is None else path_of(self._context.plex, ino)
            self._report.damage.append(Finding(path, what))
