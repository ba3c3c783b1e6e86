"""Cases of the POSIX suite with a real failover in the middle. They all share one, to save time."""

import os
import signal

import pytest

from tests.lab.driver import goldrush
from tests.mounted.helpers import eventually, fail_over, servers_of
from tools.lib.posix_tests import cases
from tools.lib.posix_tests.case import Hook, Mounts
from tools.lib.posix_tests.checks import Skipped
from tools.lib.posix_tests.processes import explain, fork

TOPICS = ("unasked.", "write_flags.", "privileges.", "reservations.", "listings.a_32_bit")
TOPICS += ("acls.", "identity.", "layers.", "watching.", "events.")
ALL = {name: body for name, body in cases.load().items() if name.startswith(TOPICS)}
# Those that keep working until the fault is over start last, so that they hold up no other.
CASES = dict(sorted(ALL.items(), key=lambda item: item[0].endswith("through_a_fault")))
WAITING, PASSED, SKIPPED = "waiting", "passed", "skipped"


def start(lab, name, notifying):
    b = notifying if name.startswith("events.") and notifying else lab.b

    def run(line):
        def hook(moment):
            if moment is Hook.FAULT:
                line.send(WAITING)
                line.recv()

        os.setpgid(0, 0)
        os.umask(0o022)
        try:
            (lab.a / name).mkdir()
            CASES[name](Mounts(lab.a / name, b / name, 1, hook, b == notifying))
            line.send(PASSED)
        except Skipped:
            line.send(SKIPPED)
        except Exception as error:
            line.send(explain(error))

    return fork(run)


@pytest.fixture(scope="module")
def notifying(lab, tmp_path_factory):
    """A third mount, with `-o inotify`, which only root can make."""
    path = tmp_path_factory.mktemp("notifying")
    if os.geteuid() == 0:
        goldrush("mount", "--config", lab.config, "shared", path, "-o", "inotify")
    yield path if os.geteuid() == 0 else None
    for pid in servers_of(path):
        os.kill(pid, signal.SIGTERM)
    eventually(lambda: not servers_of(path))


@pytest.fixture(scope="module")
def outcomes(lab, notifying):
    def next_word(line):
        return line.recv() if line.poll(60) else "it did not end"

    started, said = {}, {}
    try:
        for name in CASES:
            started[name] = start(lab, name, notifying)
            said[name] = next_word(started[name][1])
        fail_over(lab)
        for name, (_, line) in reversed(started.items()):
            if said[name] == WAITING:
                line.send(None)
                said[name] = next_word(line)
    finally:
        for pid, _ in started.values():
            os.killpg(pid, 9)
            os.waitpid(pid, 0)
    return said


@pytest.mark.parametrize("name", CASES)
def test_a_case_holds_across_a_failover(outcomes, name):
    if outcomes[name] == SKIPPED:
        pytest.skip("it needs something that this machine lacks")
    assert outcomes[name] == PASSED
