"""A mount on a bad link, with real sockets and TLS."""

import json
import os
import subprocess
import time

from tests.lab.driver import goldrush

DATA = os.urandom(3 << 20)


def copy_in(lab, name, size):
    """Write through mount a, in a process that can be given up, and read through mount b."""
    command = ["dd", f"of={lab.a / name}", f"bs={size}", "iflag=fullblock", "status=none"]
    subprocess.run(command, input=DATA[:size], timeout=60, check=True)
    assert (lab.b / name).read_bytes() == DATA[:size]


def relay_events(lab):
    events = json.loads(lab.goldrush("events", "--json", host="b").stdout)
    return [event["reason"] for event in events if "the mount on" in event["reason"]]


def test_a_mount_goes_round_a_partition_and_comes_back(cabled_lab):
    lab = cabled_lab
    goldrush("lab", "partition", lab.folder, "a", "primary")
    copy_in(lab, "relayed", len(DATA))
    goldrush("lab", "heal", lab.folder)
    deadline = time.monotonic() + 60
    while not any("no longer reaches" in text for text in relay_events(lab)):
        assert time.monotonic() < deadline
    copy_in(lab, "direct", len(DATA))


def test_a_write_that_takes_longer_than_the_failure_timeouts_completes(cabled_lab):
    goldrush("lab", "throttle", cabled_lab.folder, "a", "--rate", "2mbit")
    copy_in(cabled_lab, "slow", 1 << 20)
