"""Looks for an order in which concurrent calls, taken one at a time, give the answers seen.

A call takes effect at one instant between its start and its end. A blackout is two more such
instants: one at which the disks stop keeping up, and one at which the state falls back to that.
"""

import enum
import heapq
import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from tools.lib.simulator.checker.history import NEVER, Blackout, RecordedCall
from tools.lib.simulator.checker.ops import ChangeOp, ErrorAnswer, Op

# In steps of progress. Calls with no answer can be permuted without end, so the search goes back
# this far to try another order before it supposes that one more of them has happened.
_COST_OF_A_GUESS = 15

Model = Callable[[Any, Op], tuple[object, Hashable]]


@dataclass(frozen=True)
class SearchStep:
    """One op with its answer. A step that never ends has no answer, and need not happen."""

    call: RecordedCall
    op: Op
    begin: float
    end: float
    result: object = None
    error: int = 0
    # No blackout may undo it.
    durable: bool = False
    # It happens only if this blackout then undoes it.
    undone_by: Blackout | None = None

    @property
    def changes(self) -> bool:
        return isinstance(self.op, ChangeOp) and not self.error

    def accepts(self, answer: object) -> bool:
        if isinstance(answer, ErrorAnswer):
            return self.error in answer.codes
        return self.end == NEVER or (not self.error and answer == self.result)


class _Phase(enum.Enum):
    DISKS_STOP = enum.auto()
    FALL_BACK = enum.auto()


class _Turn(NamedTuple):
    blackout: Blackout
    phase: _Phase
    begin: float
    end: float


class _Point(NamedTuple):
    done: int  # a bit for each step
    state: Hashable
    on_disk: frozenset[tuple[Blackout, Hashable]] = frozenset()


@dataclass
class DeadEnd:
    """The first step that no order explains, and the answers that it could have had."""

    step: SearchStep
    possible: list[object] = field(default_factory=list)


class TooManyOrders(Exception):
    pass


class Search:
    def __init__(
        self, model: Model, steps: Sequence[SearchStep], blackouts: Sequence[Blackout], lease: float
    ) -> None:
        turns = [_Turn(each, _Phase.DISKS_STOP, each.since, each.at) for each in blackouts]
        turns += [_Turn(each, _Phase.FALL_BACK, each.at, each.at + lease) for each in blackouts]
        everything: list[SearchStep | _Turn] = [*steps, *turns]
        self._model = model
        self._steps = sorted(everything, key=lambda step: step.end)
        self._required = sum(step.end != NEVER for step in self._steps)
        self._concurrent: dict[int, list[int]] = {}

    def run(self, initial: Hashable, max_states: int) -> DeadEnd | None:
        queue, states, order = [(0, 0, _Point(0, initial))], 0, itertools.count(-1, -1)
        # Having used fewer of the steps that need not happen leaves more ways to go on.
        visited: dict[_Point, list[int]] = {}
        furthest, dead_end = -1, None
        while queue:
            point = self._after_reads(heapq.heappop(queue)[2])
            first = _first_missing(point.done)
            if first >= self._required:
                return None
            optional, required = divmod(point.done, 1 << self._required)
            earlier = visited.setdefault(point._replace(done=required), [])
            if any(used & optional == used for used in earlier):
                continue
            earlier.append(optional)
            states += 1
            if states > max_states:
                raise TooManyOrders
            if isinstance(step := self._steps[first], SearchStep) and first >= furthest:
                if dead_end is None or first > furthest:
                    furthest, dead_end = first, DeadEnd(step)
                dead_end.possible.append(self._model(point.state, step.op)[0])
            for after in reversed(list(self._successors(point))):
                guesses = (after.done >> self._required).bit_count()
                heapq.heappush(queue, (guesses * _COST_OF_A_GUESS - first, next(order), after))
        assert dead_end is not None
        return dead_end

    def finds_order(self, initial: Hashable, max_states: int) -> bool:
        try:
            return self.run(initial, max_states) is None
        except TooManyOrders:
            return False

    def _ready(self, done: int) -> list[int]:
        """The steps that may come next, the one that ends first at the front."""
        first = _first_missing(done)
        if first >= self._required:
            return []
        if first not in self._concurrent:
            end = self._steps[first].end
            later = range(first, len(self._steps))
            self._concurrent[first] = [at for at in later if self._steps[at].begin <= end]
        return [at for at in self._concurrent[first] if not done >> at & 1]

    def _after_reads(self, point: _Point) -> _Point:
        """A step that changes nothing is taken as soon as it fits: that rules no order out."""
        done = point.done
        while True:
            before = done
            for at in self._ready(done):
                step = self._steps[at]
                if isinstance(step, SearchStep) and not step.changes:
                    done |= step.accepts(self._model(point.state, step.op)[0]) << at
            if done == before:
                return point._replace(done=done)

    def _successors(self, point: _Point) -> Iterator[_Point]:
        for at in self._ready(point.done):
            step, done = self._steps[at], point.done | 1 << at
            if isinstance(step, SearchStep):
                if step.changes and _fits_blackouts(step, point):
                    answer, state = self._model(point.state, step.op)
                    if step.accepts(answer):
                        yield _Point(done, state, point.on_disk)
            elif step.phase is _Phase.DISKS_STOP:
                yield _Point(done, point.state, point.on_disk | {(step.blackout, point.state)})
            else:
                for blackout, state in point.on_disk:
                    if blackout == step.blackout:
                        yield _Point(done, state, point.on_disk - {(blackout, state)})


def _fits_blackouts(step: SearchStep, point: _Point) -> bool:
    looming = [blackout for blackout, _ in point.on_disk]
    if step.undone_by is not None:
        return step.undone_by in looming
    return not looming or (not step.durable and any(step.begin < each.at for each in looming))


def _first_missing(done: int) -> int:
    return (~done & done + 1).bit_length() - 1
