"""Runs the POSIX suite in the guests.

The suite is one program that uses two paths, so it cannot be on two machines. On one client it
runs as it is, on two mounts. To run between the clients, the second path is the other client's
mount, exported over 9P with no cache: each call on it becomes a system call in that client.

9P cannot carry every call. A control run on an exported local directory shows which cases it can,
and exactly those must pass between the clients.
"""

import json
import tempfile
from pathlib import Path

from tools.lib.check_packages.cluster import MOUNT
from tools.lib.check_packages.shell import TOP, expect, passed, run
from tools.lib.vm_tests.deployment import Deployment
from tools.lib.vm_tests.machines import Guest

ROUNDS = 5
SUITE_SECONDS = 3600
# Without these cases, a control run would prove nothing about two kernels' caches.
NEEDED_TOPICS = ("appends", "coherence", "data", "names", "renames")


def posix(cluster: Deployment) -> None:
    near, far = cluster.clients
    cluster.primary()
    _copy_suite(near)
    near.run("mkdir -p /mnt/second; goldrush mount shared /mnt/second")
    _expect_passes("on two mounts of one client", _outcomes(near, MOUNT, "/mnt/second"))
    near.run("umount /mnt/second; mkdir -p /srv/control")
    _export(near, "/srv/control", near, "/mnt/control")
    control = _outcomes(near, "/srv/control", "/mnt/control", timeout=20)
    carried = [name for name, (outcome, _) in control.items() if outcome == "passed"]
    topics = {name.partition(".")[0] for name in carried}
    expect(topics.issuperset(NEEDED_TOPICS), f"9P carries more topics than {sorted(topics)}")
    _export(far, MOUNT, near, "/mnt/far")
    _expect_passes("between the two clients", _outcomes(near, MOUNT, "/mnt/far", carried))
    near.run("umount /mnt/control /mnt/far; systemctl stop export")
    far.run("systemctl stop export")


def _copy_suite(guest: Guest) -> None:
    parts = ("posix-tests", "__init__.py", "lib/__init__.py", "lib/posix_tests")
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


def _outcomes(
    guest: Guest, one: str, other: str, only: list[str] | None = None, timeout: int = 300
) -> dict[str, tuple[str, str]]:
    chosen = " ".join(f"--only '[{name[0]}]{name[1:]}'" for name in only or ())
    command = f"/opt/tools/posix-tests {one} {other} --json --rounds {ROUNDS} --timeout {timeout}"
    report = json.loads(guest.run(f"{command} {chosen} || [ $? = 1 ]", SUITE_SECONDS))
    return {each["name"]: (each["outcome"], each["message"]) for each in report["cases"]}


def _expect_passes(where: str, outcomes: dict[str, tuple[str, str]]) -> None:
    failed = [
        f"{name}: {text}" for name, (outcome, text) in outcomes.items() if outcome == "failed"
    ]
    expect(not failed, f"the POSIX suite passes {where}:\n" + "\n".join(failed))
    count = sum(outcome == "passed" for outcome, _ in outcomes.values())
    passed(f"{count} POSIX cases {where}; {len(outcomes) - count} skipped")
