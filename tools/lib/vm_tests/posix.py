"""Runs the POSIX suite in the guests.

The suite is one program that uses two paths, so it cannot be on two machines. To run between the
clients, its second path is the other client's mount, exported over 9P with no cache: each call on
it becomes a system call in that client.

9P cannot carry every call. A case may fail between the clients only if it also fails on an exported
local directory. Each case that has not passed between them then runs on two mounts of one client.
"""

import json
import tempfile
from collections.abc import Iterable
from pathlib import Path

from tools.lib.check_packages.cluster import MOUNT
from tools.lib.check_packages.shell import TOP, expect, passed, run
from tools.lib.vm_tests.deployment import Deployment
from tools.lib.vm_tests.machines import Guest

ROUNDS = 3
SUITE_SECONDS = 3600
# 9P has no way to ask for these, or has a way that waits until the case times out.
ONE_CLIENT_TOPICS = ("acls", "events", "identity", "layers", "locks", "watching")
# Without some passes in each of these, the run would prove nothing about two kernels' caches.
NEEDED_TOPICS = ("appends", "coherence", "data", "listings", "names", "renames")

_SUITE = "PYTHONPATH=/opt /usr/lib/goldrush/bin/python3 -m tools.lib.posix_tests"

Outcomes = dict[str, tuple[str, str]]  # by case, the outcome and its message


def posix(cluster: Deployment) -> None:
    near, far = cluster.clients
    cluster.primary()
    _copy_suite(near)
    cases = near.run(f"{_SUITE} / / --list").split()
    carried = _between_clients(near, far, [c for c in cases if _topic(c) not in ONE_CLIENT_TOPICS])
    near.run("mkdir -p /mnt/second; goldrush mount shared /mnt/second -o inotify")
    rest = _outcomes(near, f"{MOUNT} /mnt/second --inotify", set(cases) - carried)
    near.run("umount /mnt/second")
    _expect_no_failure("on two mounts of one client", rest)
    count = len(_passes(rest))
    passed(f"{count} more POSIX cases on two mounts of one client; {len(rest) - count} skipped")
    for name in sorted(rest.keys() - _passes(rest)):
        print(f"    skipped {name}: {rest[name][1]}", flush=True)


def _between_clients(near: Guest, far: Guest, cases: list[str]) -> set[str]:
    """Returns the cases that passed."""
    _export(far, MOUNT, near, "/mnt/far")
    outcomes = _outcomes(near, f"{MOUNT} /mnt/far", cases)
    near.run("umount /mnt/far; mkdir -p /srv/control")
    far.run("systemctl stop export")
    if failed := [name for name, (outcome, _) in outcomes.items() if outcome == "failed"]:
        _export(near, "/srv/control", near, "/mnt/control")
        control = _passes(_outcomes(near, "/srv/control /mnt/control", failed))
        near.run("umount /mnt/control; systemctl stop export")
        _expect_no_failure("between the two clients", {name: outcomes[name] for name in control})
    carried = _passes(outcomes)
    topics = set(map(_topic, carried))
    expect(topics.issuperset(NEEDED_TOPICS), f"9P carries more topics than {sorted(topics)}")
    passed(f"{len(carried)} POSIX cases between the two clients")
    return carried


def _topic(case: str) -> str:
    return case.partition(".")[0]


def _passes(outcomes: Outcomes) -> set[str]:
    return {name for name, (outcome, _) in outcomes.items() if outcome == "passed"}


def _copy_suite(guest: Guest) -> None:
    parts = ("__init__.py", "lib/__init__.py", "lib/common", "lib/posix_tests")
    with tempfile.TemporaryDirectory() as work:
        archive = Path(work, "suite.tar")
        run("tar", "-cf", archive, "--exclude=__pycache__", *(f"tools/{p}" for p in parts), cwd=TOP)
        guest.put(archive, "/opt/")
    guest.run("tar -C /opt -xf /opt/suite.tar")


def _export(server: Guest, directory: str, client: Guest, path: str) -> None:
    server.run(
        "systemd-run --unit=export --collect diod --foreground --no-auth --no-userdb "
        f"--listen 0.0.0.0:564 --export {directory}; "
        "until ss -Hltn | grep :564; do sleep 0.2; done"
    )
    options = f"trans=tcp,aname={directory},version=9p2000.L,uname=root,access=user,cache=none"
    client.run(f"mkdir -p {path}; mount -t 9p -o {options} {server.address} {path}")


def _outcomes(guest: Guest, arguments: str, cases: Iterable[str]) -> Outcomes:
    # As a glob, a name matches itself alone.
    chosen = " ".join(f"--only '[{name[0]}]{name[1:]}'" for name in cases)
    command = f"{_SUITE} {arguments} --json --rounds {ROUNDS} --timeout 300 {chosen}"
    report = json.loads(guest.run(f"{command} >report || [ $? = 1 ]; cat report", SUITE_SECONDS))
    expect(not report["not_run"], f"the suite ends, but it stopped at {report['cases'][-1]}")
    return {each["name"]: (each["outcome"], each["message"]) for each in report["cases"]}


def _expect_no_failure(where: str, outcomes: Outcomes) -> None:
    failed = [
        f"{name}: {text}" for name, (outcome, text) in outcomes.items() if outcome == "failed"
    ]
    expect(not failed, f"the POSIX suite passes {where}:\n" + "\n".join(failed))
