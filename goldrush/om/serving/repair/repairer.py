"""Repairs the tree while it is served, by records that wait and recall as any change does."""

from collections.abc import Callable, Collection
from contextlib import suppress

import trio

from goldrush.fs import tree
from goldrush.om.serving.repair.steps import STEPS, Fix, Repair, Step, recount_kept, retotal
from goldrush.om.serving.state import EpochState
from goldrush.protocol.calls import CallError
from goldrush.protocol.quotas.boundaries import Count
from goldrush.protocol.rows import ROOT
from goldrush.protocol.view import totals_of
from goldrush.volume.repair.fsck_quotas import count_labels

NO_INODE = 0
POLL_SECONDS = 0.01  # seconds between two looks at the barriers, or for room
MAX_RECORDS = 1 << 12  # for one step on one inode


class TreeRepairer:
    def __init__(self, state: EpochState, note: Callable[[int, str], None]) -> None:
        self._state = state
        self._note = note
        self._suspects: set[int] = set()
        self._held: list[int] = []  # the inodes whose barriers it has closed

    async def repair(self, suspects: Collection[int]) -> None:
        """It looks at each afresh, so one that is sound by now is left alone."""
        self._suspects = set(suspects)
        await self._repeat(retotal, NO_INODE)  # first, so that lost+found gets an unused number
        for step in STEPS:
            for ino in sorted(self._suspects):
                await self._repeat(step, ino)
        await self._repeat(retotal, NO_INODE)
        await self._repeat(recount_kept, NO_INODE)
        if self._state.boundaries.table.by_label:
            await self._repair_boundaries()

    async def _repair_boundaries(self) -> None:
        """Correct each count that stands still meanwhile, and then go through all the labels."""
        state, boundaries = self._state, self._state.boundaries
        counts: dict[int, Count] = {}
        for _ in count_labels(state.view, counts):
            await trio.lowlevel.checkpoint()
        edit = state.new_edit()
        for label, own in counts.items():
            if boundaries.table.by_label[label].own != own:
                edit.rows |= boundaries.correct(label, own)
                self._note(
                    boundaries.table.by_label[label].directory, "corrected its quota's usage"
                )
        boundaries.doubt_all(edit)
        state.append(edit)
        await boundaries.changed.until(lambda: not boundaries.table.labelling.pending)

    async def _repeat(self, step: Step, ino: int) -> None:
        with suppress(CallError):  # damage that this step cannot get past, and that is reported
            for _ in range(MAX_RECORDS):
                try:
                    if not await self._take(step, ino):
                        return
                finally:
                    held, self._held = self._held, []
                    self._state.barriers.open(held)

    async def _take(self, step: Step, ino: int) -> bool:
        """Returns whether there may be more to do."""
        state = self._state
        view, log = state.view, state.log
        await trio.lowlevel.checkpoint()
        self._hold(ino)
        surveyed = tree.find_inode(view, ino)
        fix = await self._survey(step, ino, lambda: tree.find_inode(view, ino) == surveyed)
        while fix and tree.find_inode(view, ino) == surveyed:  # an orphan is freed at any time
            spare = state.intents.reserve_ino(totals_of(view).next_ino)
            edit = Repair(view, state.host.machine.clock.wall_ns(), spare, log.position.number)
            if not (done := fix(edit)):
                return False
            changed = {ino, *edit.before, *edit.after}
            for each in sorted(changed.difference(self._held)):
                self._hold(each)
            state.leases.recall_from_others(None, sorted(changed))
            if log.has_room() and all(state.barriers.closed[each] == 1 for each in changed):
                state.append(edit)
                self._suspects.update(edit.after)
                self._note(ino or ROOT, done)
                return True
            await trio.sleep(POLL_SECONDS)
        return True

    async def _survey(self, step: Step, ino: int, is_unchanged: Callable[[], bool]) -> Fix | None:
        survey = step(self._state.log.view if step is recount_kept else self._state.view, ino)
        while is_unchanged():
            try:
                next(survey)
            except StopIteration as stop:
                fix: Fix = stop.value
                return fix
            await trio.lowlevel.checkpoint()
        return None

    def _hold(self, ino: int) -> None:
        """Changes to it queue, and it is leased to nobody new."""
        self._held.append(ino)
        self._state.barriers.close(ino)
