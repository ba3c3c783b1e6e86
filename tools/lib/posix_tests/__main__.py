"""Check that two mounts of one file system behave like one local disk."""

import argparse
import dataclasses
import fnmatch
import json
import os
import signal
import sys
from collections import Counter
from pathlib import Path

from tools.lib.posix_tests.case import Body, Hook
from tools.lib.posix_tests.cases import load
from tools.lib.posix_tests.runner import CannotRun, CaseOutcome, Result, Runner, SuiteSettings

MAX_ROUNDS = 1_000_000
MAX_TIMEOUT = 86_400
COMMAND_HELP = {
    Hook.FAULT: "run at each case's interesting moment; it must work again and again",
    Hook.RESTORE: "run after each case that ran --fault, to undo it",
    Hook.FREEZE: "freezes MOUNT_B; run before each change in the coherence rounds",
    Hook.THAW: "undoes --freeze; run between that change and the look",
}


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="tools/posix-tests", description=__doc__)
    parser.add_argument("mount_a", metavar="MOUNT_A", type=Path)
    parser.add_argument("mount_b", metavar="MOUNT_B", type=Path)
    for hook, text in COMMAND_HELP.items():
        parser.add_argument(f"--{hook.value}", metavar="COMMAND", help=text)
    parser.add_argument(
        "--only",
        metavar="PATTERN",
        action="append",
        help="run the cases whose name contains this, or matches it as a glob; may be repeated",
    )
    parser.add_argument(
        "--rounds", metavar="N", type=int, default=100, help="rounds per coherence case (100)"
    )
    parser.add_argument(
        "--inotify", action="store_true", help="MOUNT_B gives inotify events for changes on MOUNT_A"
    )
    parser.add_argument(
        "--timeout", metavar="N", type=float, default=120, help="seconds per case or command (120)"
    )
    parser.add_argument("--list", action="store_true", help="name the cases, and run none")
    parser.add_argument("--json", action="store_true", help="print the report as JSON")
    arguments = parser.parse_args()
    if not 1 <= arguments.rounds <= MAX_ROUNDS:
        raise CannotRun(f"--rounds {arguments.rounds} is out of range; give 1 to {MAX_ROUNDS}")
    if not 0 < arguments.timeout <= MAX_TIMEOUT:
        raise CannotRun(f"--timeout {arguments.timeout:g} is out of range; give 1 to {MAX_TIMEOUT}")
    if (arguments.freeze is None) != (arguments.thaw is None):
        raise CannotRun("--freeze and --thaw go together; give both")
    return arguments


def _select(patterns: list[str]) -> dict[str, Body]:
    cases = load()
    chosen: set[str] = set()
    for pattern in patterns:
        found = {name for name in cases if pattern in name or fnmatch.fnmatchcase(name, pattern)}
        if not found:
            raise CannotRun(f"no case matches --only {pattern!r}; see --list")
        chosen |= found
    return {name: body for name, body in cases.items() if name in chosen}


def _show(result: Result) -> None:
    word = {CaseOutcome.PASSED: "ok", CaseOutcome.FAILED: "FAIL", CaseOutcome.SKIPPED: "skip"}[
        result.outcome
    ]
    line = f"{word:4} {result.name}{' (with the fault)' if result.faulted else ''}"
    line += f": {result.message}" if result.message else ""
    print(line.encode(errors="backslashreplace").decode(), flush=True)


def _run() -> bool:
    arguments = _arguments()
    cases = _select(arguments.only or ["*"])
    if arguments.list:
        print(json.dumps(list(cases)) if arguments.json else "\n".join(cases))
        return True
    given = {hook: getattr(arguments, hook.value) for hook in COMMAND_HELP}
    settings = SuiteSettings(
        arguments.mount_a.absolute(),
        arguments.mount_b.absolute(),
        arguments.rounds,
        arguments.inotify,
        arguments.timeout,
        {hook: command for hook, command in given.items() if command is not None},
    )
    results: list[Result] = []
    try:
        for result in Runner(settings).run(cases):
            results.append(result)
            if not arguments.json:
                _show(result)
    finally:
        if results:
            _summarise(results, len(cases) - len(results), arguments.json)
    return all(result.outcome is not CaseOutcome.FAILED for result in results)


def _summarise(results: list[Result], not_run: int, as_json: bool) -> None:
    outcomes = Counter(result.outcome for result in results)
    counts = {outcome.value: outcomes[outcome] for outcome in CaseOutcome} | {"not_run": not_run}
    if as_json:
        cases = [dataclasses.asdict(result) for result in results]
        print(json.dumps({**counts, "cases": cases}, indent=2))
    else:
        print(", ".join(f"{count} {word.replace('_', ' ')}" for word, count in counts.items()))


def main() -> int:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return 0 if _run() else 1
    except CannotRun as error:
        print(f"posix-tests: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE


if __name__ == "__main__":
    sys.exit(main())
