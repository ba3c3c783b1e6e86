"""The command line of `tools/simulate`."""

import gc
import multiprocessing
import signal
import sys
import time
from collections.abc import Generator
from contextlib import closing, nullcontext
from functools import partial

import click
import msgspec

from fom.base.errors import UserError
from goldrush.cli.common.output import json_option, print_json
from tools.lib.common.launch import launch
from tools.lib.simulator.checker.effects import UNDECIDED
from tools.lib.simulator.scenario.bugs.plants import PLANTS
from tools.lib.simulator.scenario.report import explain_failure, headline
from tools.lib.simulator.scenario.run import WRITEBACK_SEEDS, Outcome, run_seed

EVERY_PLANT = "all"
SEEDS, SEEDS_PER_PLANT = 100, 3000
PROGRESS_EVERY = 100  # seeds
# A seed that takes this many seconds of CPU is in a loop that lets no simulated time pass.
CPU_LIMIT = 60


class SeedVerdict(msgspec.Struct):
    seed: int
    broken: list[str]
    proven: bool
    calls: int
    simulated_seconds: float
    cpu_seconds: float


class Summary(msgspec.Struct):
    seeds: int = 0
    calls: int = 0
    simulated_seconds: float = 0.0
    cpu_seconds: float = 0.0
    failures: list[SeedVerdict] = []

    def add(self, verdict: SeedVerdict) -> None:
        self.seeds += 1
        self.calls += verdict.calls
        self.simulated_seconds += verdict.simulated_seconds
        self.cpu_seconds += verdict.cpu_seconds
        if verdict.broken:
            self.failures.append(verdict)


@click.command()
@click.option(
    "--seeds",
    type=click.IntRange(1, 10**9),
    metavar="N",
    help=f"How many to run: {SEEDS}, or up to {SEEDS_PER_PLANT} for each planted bug.",
)
@click.option(
    "--seed",
    type=click.IntRange(0, 2**63),
    metavar="S",
    help="The first seed. Without --seeds, run it alone and print its trace.",
)
@click.option("--jobs", type=click.IntRange(1, 256), default=1, metavar="J", help="Processes.")
@click.option("--writeback", is_flag=True, help="Only the seeds whose mounts have -o writeback.")
@click.option("--frames", is_flag=True, help="Show every message and call in a seed's trace.")
@click.option(
    "--plant",
    type=click.Choice([EVERY_PLANT, *PLANTS]),
    is_flag=False,
    flag_value=EVERY_PLANT,
    metavar="[NAME]",
    help=f"Plant this bug, or each in turn, and run until it is found: {', '.join(PLANTS)}.",
)
@json_option
def simulate(
    seeds: int | None,
    seed: int | None,
    jobs: int,
    writeback: bool,
    frames: bool,
    plant: str | None,
    as_json: bool,
) -> None:
    """Run the real nodes and mounts through random calls and faults, and check every promise.

    It exits with 1 if a seed fails, or if a planted bug is not found.
    """
    first = seed or 0
    if seed is not None and seeds is None and plant != EVERY_PLANT and not as_json:
        ok = _replay(seed, plant, frames)
    elif frames:
        raise UserError("--frames is for one seed's trace; give --seed, and no --seeds or --json")
    elif plant is None:
        ok = _sweep(_seeds_from(first, seeds or SEEDS, writeback), jobs, as_json)
    else:
        names = list(PLANTS) if plant == EVERY_PLANT else [plant]
        ok = _find_planted_bugs(
            names, _seeds_from(first, seeds or SEEDS_PER_PLANT, writeback), jobs, as_json
        )
    sys.exit(0 if ok else 1)


def _seeds_from(first: int, count: int, writeback: bool) -> range:
    step = WRITEBACK_SEEDS if writeback else 1
    first += (step - 1 - first) % step
    return range(first, first + count * step, step)


def _replay(seed: int, plant: str | None, frames: bool) -> bool:
    outcome = _run(plant, seed)
    click.echo(explain_failure(outcome, frames=frames))
    for violation in outcome.violations:
        click.echo(headline(violation))
    click.echo(f"seed {seed} {'FAILED' if outcome.violations else 'passed'}")
    return not outcome.violations


def _sweep(seeds: range, jobs: int, as_json: bool) -> bool:
    summary = Summary()
    for verdict in _verdicts(None, seeds, jobs):
        summary.add(verdict)
        if verdict.broken and not as_json:
            click.echo(f"seed {verdict.seed}: {verdict.broken[0]}")
        if summary.seeds % PROGRESS_EVERY == 0 and summary.seeds < len(seeds):
            click.echo(f"{summary.seeds} seeds so far, {len(summary.failures)} failed", err=True)
    if as_json:
        print_json(summary)
        return not summary.failures
    if summary.failures:
        click.echo(f"The trace of seed {summary.failures[0].seed}; --seed prints any other:")
        _replay(summary.failures[0].seed, None, frames=False)
    click.echo(
        f"{summary.seeds} seeds, {len(summary.failures)} failed: {summary.calls} calls in "
        f"{summary.simulated_seconds:.0f} simulated seconds, "
        f"{summary.cpu_seconds / summary.seeds:.2f} s of CPU a seed"
    )
    return not summary.failures


def _find_planted_bugs(names: list[str], seeds: range, jobs: int, as_json: bool) -> bool:
    """A seed counts only if it passes without the plant."""
    found: dict[str, SeedVerdict | None] = {}
    for name in names:
        with closing(_verdicts(name, seeds, jobs)) as verdicts:
            telling = (v for v in verdicts if v.proven and not _judge(None, v.seed).broken)
            verdict = found[name] = next(telling, None)
        if not as_json:
            result = f"NOT FOUND in {len(seeds)} seeds"
            if verdict is not None:
                result = f"seed {verdict.seed}: {verdict.broken[0].splitlines()[0]}"
            click.echo(f"{name} ({PLANTS[name].mistake})\n  {result}")
    if as_json:
        print_json(found)
    return all(found.values())


def _verdicts(plant: str | None, seeds: range, jobs: int) -> Generator[SeedVerdict, None, None]:
    if jobs == 1:
        yield from map(partial(_judge, plant), seeds)
        return
    with multiprocessing.Pool(jobs, signal.signal, (signal.SIGINT, signal.SIG_IGN)) as pool:
        yield from pool.imap(partial(_judge, plant), seeds, chunksize=4)


def _judge(plant: str | None, seed: int) -> SeedVerdict:
    began = time.process_time()
    outcome = _run(plant, seed)
    broken = [headline(violation) for violation in outcome.violations]
    calls = len(outcome.history.calls)
    proven = any(violation.promise != UNDECIDED for violation in outcome.violations)
    return SeedVerdict(seed, broken, proven, calls, outcome.seconds, time.process_time() - began)


def _run(plant: str | None, seed: int) -> Outcome:
    def give_up(*_: object) -> None:
        raise RuntimeError(f"the seed has used over {CPU_LIMIT} s of CPU")

    signal.signal(signal.SIGVTALRM, give_up)
    signal.setitimer(signal.ITIMER_VIRTUAL, CPU_LIMIT, 1)
    try:
        with nullcontext() if plant is None else PLANTS[plant].planted():
            return run_seed(seed)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)


if __name__ == "__main__":
    # A world's objects live until it ends, so looking for garbage among them often is in vain.
    gc.freeze()
    gc.set_threshold(100_000)
    launch(simulate, "tools/simulate")
