"""Checked work for one client. It runs inside a guest, with nothing but the standard library.

    load.py work DIRECTORY NAME PAUSE [synced]   until SIGTERM
    load.py wait ROUNDS                         until the work has done so many more
    load.py audit DIRECTORY NAME=ROUNDS...

All clients work in one directory. In each round a client appends a numbered line to one shared
log, and makes calls that would fail if they were lost or done twice. With `synced`, it only
appends, with O_SYNC, so nothing that it was told has happened may be lost even in a power cut.
"""

import os
import signal
import sys
import time
from pathlib import Path

# How many rounds are done. The final count is kept outside /run, so that it outlives a reboot.
PROGRESS = Path("/run/load")
RESULT = Path("/var/tmp/load")


def work(directory: Path, name: str, pause: float, *, synced: bool) -> None:
    stopping: list[int] = []
    signal.signal(signal.SIGTERM, lambda number, _: stopping.append(number))
    flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT | (os.O_SYNC if synced else 0)
    log, rounds = os.open(directory / "log", flags, 0o644), 0
    try:
        while not stopping:
            line = f"{name} {rounds}\n".encode()
            if os.write(log, line) != len(line):
                raise OSError("a short write")
            if not synced:
                _change_names(directory, f"{name}-{rounds}")
            rounds += 1
            PROGRESS.with_suffix(".new").write_text(str(rounds))
            PROGRESS.with_suffix(".new").replace(PROGRESS)
            time.sleep(pause)
        os.fsync(log)
    except OSError as error:
        RESULT.write_text(f"round {rounds} failed: {error}")
        raise
    RESULT.write_text(str(rounds))


def _change_names(directory: Path, name: str) -> None:
    new, link = directory / f"{name}.new", directory / f"{name}.link"
    with new.open("x") as file:
        file.write(name)
    os.link(new, link)
    new.rename(directory / name)
    link.unlink()


def wait(more: int) -> None:
    def rounds() -> int:
        if RESULT.exists():
            sys.exit(f"the work has ended: {RESULT.read_text()}")
        return int(PROGRESS.read_text()) if PROGRESS.exists() else 0

    wanted = rounds() + more
    while rounds() < wanted:
        time.sleep(1)


def audit(directory: Path, rounds: dict[str, int]) -> list[str]:
    """What is wrong with the directory, given how many rounds each client has done."""
    lines = [line.split(" ") for line in (directory / "log").read_text().splitlines()]
    problems = [
        f"the appends of {name} are not 0 to {count - 1}, once each and in order"
        for name, count in rounds.items()
        if [line[1:] for line in lines if line[0] == name] != [[str(n)] for n in range(count)]
    ]
    if len(lines) != sum(rounds.values()):
        problems.append(f"the log has {len(lines)} lines")
    names = set(os.listdir(directory)) - {"log"}
    wanted = {f"{name}-{number}" for name, count in rounds.items() for number in range(count)}
    if directory.name.startswith("synced"):
        wanted = set()
    problems += [f"{name} is missing, or should be" for name in sorted(names ^ wanted)]
    return problems + [
        f"{name} has the wrong contents or links"
        for name in sorted(names & wanted)
        if ((directory / name).read_text(), (directory / name).stat().st_nlink) != (name, 1)
    ]


if __name__ == "__main__":
    verb, where, *words = sys.argv[1:]
    if verb == "work":
        work(Path(where), words[0], float(words[1]), synced=words[2:] == ["synced"])
    elif verb == "wait":
        wait(int(where))
    else:
        counts = {name: int(count) for name, count in (word.split("=") for word in words)}
        sys.exit("\n".join(audit(Path(where), counts)) or None)
