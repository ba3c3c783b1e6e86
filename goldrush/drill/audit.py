"""Compares what a mount shows with the calls that succeeded. It does no I/O."""

from collections.abc import Iterable, Sequence

from goldrush.drill.layout import SHARED_FILE, name_prefix, parse_line
from goldrush.drill.messages import Promised
from goldrush.drill.tally import Harm, HarmTally


class _Lines:
    """The lines of one worker that were seen, at one byte each."""

    def __init__(self, promised: Promised) -> None:
        self._promised = promised
        self._seen = bytearray(promised.lines)
        self._latest = -1

    def see(self, number: int, tally: HarmTally) -> None:
        label = f"line {number} of worker {self._promised.worker}"
        if number >= self._promised.lines:
            if self._promised.names is not None:
                tally.note(Harm.ERROR, f"{label} was never written")
        elif self._seen[number]:
            tally.note(Harm.DOUBLED, f"{label} is there again")
        else:
            self._seen[number] = 1
            if number < self._latest:
                tally.note(Harm.ERROR, f"{label} comes after its line {self._latest}")
            self._latest = number

    def note_missing(self, tally: HarmTally) -> None:
        for number in self._promised.failed_lines:
            self._seen[number] = 1
        if missing := self._seen.count(0):
            worker, first = self._promised.worker, self._seen.index(0)
            finding = f"{missing} lines of worker {worker}, the first of them line {first}"
            tally.note(Harm.LOST, finding, missing)


def audit_lines(lines: Iterable[bytes], promises: Sequence[Promised]) -> HarmTally:
    """Every acknowledged line must be there once, whole, and in its worker's order."""
    tally = HarmTally()
    workers = {promised.worker: _Lines(promised) for promised in promises}
    for line in lines:
        match parse_line(line):
            case (worker, number) if worker in workers:
                workers[worker].see(number, tally)
            case _:
                tally.note(Harm.ERROR, f"the shared file has the damaged line {line[:40]!r}")
    for seen in workers.values():
        seen.note_missing(tally)
    return tally


def audit_names(names: Iterable[str], promises: Sequence[Promised]) -> HarmTally:
    """A name too few is a lost create. A name too many is a lost removal."""
    tally = HarmTally()
    expected = {name for promised in promises for name in promised.names or ()}
    unknown = tuple(name_prefix(each.worker) for each in promises if each.names is None)
    found = {name for name in names if name != SHARED_FILE and not name.startswith(unknown)}
    for name in sorted(expected - found):
        tally.note(Harm.LOST, f"{name!r} was made, and is not there")
    for name in sorted(found - expected):
        tally.note(Harm.LOST, f"{name!r} should be gone, and is there")
    return tally
