"""Makes one host of a new lab sick under checked work, and times how soon the work recovers."""

import threading
import time
from bisect import bisect_left
from contextlib import ExitStack
from pathlib import Path

import msgspec

from fom.base.errors import UserError
from goldrush.lab.layout import Lab
from tools.lib.bench.labs import start_lab
from tools.lib.common.lab import goldrush
from tools.lib.common.releases import WORKING_TREE

# The command of `goldrush lab` for each fault, which is run with its default settings.
FAULTS = {
    "unreachable": ("partition", "a"),
    "black-hole": ("black-hole",),
    "loss": ("lose",),
    "starved": ("starve",),
    "delay": ("delay",),
    "throttled": ("throttle",),
    "slow-disk": ("slow-disk",),
    "hung-disk": ("hang-disk",),
}
LINK_FAULTS = ("black-hole", "loss", "delay", "throttled")
ROLES = ("primary", "mirror", "everyone")
BEFORE_SECONDS = 3.0
JUDGED_FROM, JUDGED_UNTIL = 10.0, 15.0  # seconds after the fault began
STEP_SECONDS, SPAN_SECONDS = 0.1, 1.0
# With few files at a time, checkpoints stay small, and the speed is steady enough to compare.
FILES_KEPT = 20
STUCK_SECONDS = 60.0


class Recovery(msgspec.Struct):
    fault: str
    role: str
    before: float  # rounds of work a second
    share_after: float  # of that speed, from JUDGED_FROM to JUDGED_UNTIL
    back_after: float | None  # seconds until a whole second's speed last rose to half
    evicted: list[str]
    copies: list[str]  # in sync at the end, with the primary first


class _CheckedWork(threading.Thread):
    """Each round makes a file of 4 KiB, removes an older one, and appends a line to a log."""

    def __init__(self, directory: Path) -> None:
        super().__init__(daemon=True)
        self.finished_at: list[float] = []
        self.error: OSError | None = None
        self.stopping = False
        self._directory = directory

    def run(self) -> None:
        try:
            with (self._directory / "log").open("ab", buffering=0) as log:
                while not self.stopping:
                    number = len(self.finished_at)
                    with (self._directory / str(number)).open("xb") as file:
                        file.write(_content(number))
                    if number >= FILES_KEPT:
                        (self._directory / str(number - FILES_KEPT)).unlink()
                    log.write(b"%d\n" % number)
                    self.finished_at.append(time.monotonic())
        except OSError as error:
            self.error = error

    def speed(self, start: float, end: float) -> float:
        done = bisect_left(self.finished_at, end) - bisect_left(self.finished_at, start)
        return done / (end - start)


def applies(fault: str, role: str) -> bool:
    """A mount has no use for its link to a mirror, and only links can be bad everywhere."""
    if role == "everyone":
        return fault in LINK_FAULTS and fault != "black-hole"
    return role == "primary" or fault != "unreachable"


def time_recovery(fault: str, role: str, direction: str, folder: Path | None) -> Recovery:
    """The victim leads etcd too. A call that fails, or is lost or doubled, ends the benchmark."""
    with ExitStack() as stack:
        disks = ["--disks", "2G"] if fault.endswith("disk") else []
        lab = start_lab(stack, folder, WORKING_TREE, "--cables", *disks)
        victims = list(lab.nodes)
        if role != "everyone":
            victims = [goldrush(lab, "lab", "which", lab.folder, role).strip()]
            goldrush(lab, "lab", "lead", lab.folder, *victims)
        (lab.folder / "a" / "work").mkdir()
        work = _CheckedWork(lab.folder / "a" / "work")
        work.start()
        time.sleep(1 + BEFORE_SECONDS)
        began = time.monotonic()
        command, *arguments = FAULTS[fault]
        arguments += ["--direction", direction] * (fault in LINK_FAULTS)
        for victim in victims:
            goldrush(lab, "lab", command, lab.folder, victim, *arguments)
        time.sleep(max(0.0, began + JUDGED_UNTIL - time.monotonic()))
        work.stopping = True
        goldrush(lab, "lab", "heal", lab.folder)
        _check(work, lab.folder / "b" / "work")
        before = work.speed(began - BEFORE_SECONDS, began)
        after = work.speed(began + JUDGED_FROM, began + JUDGED_UNTIL)
        back_after = _back_after(work, began, before)
        return Recovery(fault, role, before, after / before, back_after, *_placement(lab))


def _content(number: int) -> bytes:
    return b"%8d" % number * 512


def _check(work: _CheckedWork, directory: Path) -> None:
    work.join(STUCK_SECONDS)
    if work.is_alive() or work.error is not None:
        raise UserError(f"a call failed: {work.error or 'it never returned'}")
    numbers = range(len(work.finished_at))
    if (directory / "log").read_bytes() != b"".join(b"%d\n" % number for number in numbers):
        raise UserError("an append was lost or doubled")
    files = {path.name: path.read_bytes() for path in directory.iterdir() if path.name != "log"}
    if files != {str(number): _content(number) for number in numbers[-FILES_KEPT:]}:
        raise UserError("a file is missing, is left over, or has the wrong contents")


def _back_after(work: _CheckedWork, began: float, before: float) -> float | None:
    steps = round((JUDGED_UNTIL - SPAN_SECONDS) / STEP_SECONDS)
    for step in range(steps, -1, -1):
        start = began + step * STEP_SECONDS
        if work.speed(start, start + SPAN_SECONDS) < before / 2:
            return None if step == steps else (step + 1) * STEP_SECONDS
    return 0.0


def _placement(lab: Lab) -> tuple[list[str], list[str]]:
    events = msgspec.json.decode(goldrush(lab, "events", "--json", "--limit", 1000))
    evicted = [
        each["node"] for each in events if each["reason"].startswith(f"{each['node']} is sick:")
    ]
    (volume,) = msgspec.json.decode(goldrush(lab, "volume", "list", "--json"))
    copies = [each["node"] for each in volume["copies"] if each["in_sync"]]
    return evicted, sorted(copies, key=lambda node: node != volume["primary"])
