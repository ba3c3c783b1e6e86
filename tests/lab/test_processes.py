import os
import signal
import subprocess
from pathlib import Path

import pytest

from goldrush.lab import processes
from goldrush.lab.layout import Lab


@pytest.fixture
def spawn():
    started = []

    def spawn(script, environment):
        process = subprocess.Popen(
            ["sh", "-c", f"{script} echo; exec sleep 100"],
            env=os.environ | environment,
            stdout=subprocess.PIPE,
        )
        started.append(process)
        process.stdout.readline()
        return process

    yield spawn
    for process in started:
        with process:
            process.kill()


def test_a_signal_reaches_all_of_one_hosts_processes_and_no_others(spawn, tmp_path):
    lab, other = Lab(tmp_path / "one"), Lab(tmp_path / "two")
    family = "(setsid sleep 100 &); env -i sleep 100 &"
    victim = spawn(family, processes.mark(lab, "n1"))
    marks = (processes.mark(lab, "n10"), processes.mark(other, "n1"), {})
    bystanders = [spawn("", mark) for mark in marks]

    killed = processes.send(lab, ["n1"], signal.SIGKILL)

    assert len(killed) == 3
    assert processes.wait_ended(killed, 20)
    assert victim.wait() == -signal.SIGKILL
    assert [each.poll() for each in bystanders] == [None] * 3


def test_a_pid_that_is_now_another_processs_is_not_signalled(spawn):
    process = spawn("", {})
    started = int(Path(f"/proc/{process.pid}/stat").read_text().split()[21])
    processes.signal_each([processes.Process(process.pid, started - 1)], signal.SIGKILL)
    processes.signal_each([processes.Process(process.pid, started)], signal.SIGTERM)
    assert process.wait() == -signal.SIGTERM


def test_processes_are_ended_under_a_python_with_no_pidfds(spawn, monkeypatch):
    monkeypatch.delattr(os, "pidfd_open", raising=False)
    monkeypatch.delattr(signal, "pidfd_send_signal", raising=False)
    child = spawn("", {})
    started = processes._status(f"/proc/{child.pid}").started
    processes.signal_each([processes.Process(child.pid, started - 1)], signal.SIGKILL)
    assert not processes.wait_ended([processes.Process(child.pid, started)], 0.05)
    processes.signal_each([processes.Process(child.pid, started)], signal.SIGKILL)
    assert processes.wait_ended([processes.Process(child.pid, started)], 30)
