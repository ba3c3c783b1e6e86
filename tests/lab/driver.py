"""Drives a lab through the command line, as its user does."""

import json
import os
import subprocess
import sys
from pathlib import Path

from goldrush.lab.layout import Lab

GOLDRUSH = [sys.executable, "-m", "goldrush"]
UNDO = {"cut": "plug", "kill": "start", "freeze": "thaw"}


def goldrush(*arguments, check=True, timeout=100, **options):
    command = [*GOLDRUSH, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


class LabDriver:
    def __init__(self, folder: Path):
        self.folder = folder
        self.a, self.b = folder / "a", folder / "b"
        self.config = folder / "config" / "cluster.toml"
        self._has_cables = True  # unless `up` has seen otherwise

    def up(self, *options):
        goldrush("lab", "up", self.folder, *options)
        self._has_cables = Lab.at(self.folder).cables
        return self

    def down(self):
        goldrush("lab", "down", self.folder)

    def do(self, verb, host):
        """cut, plug, kill, start, freeze, thaw, lead or which. Returns the host's name."""
        return goldrush("lab", verb, self.folder, host).stdout.strip()

    def on(self, host, *command, **options):
        return goldrush("lab", "exec", self.folder, host, "--", *command, **options)

    def goldrush(self, *arguments, host="a", **options):
        if host == "a" and not self._has_cables:  # which saves starting a second program
            environment = options.pop("env", os.environ) | {"GOLDRUSH_CONFIG": str(self.config)}
            return goldrush(*arguments, env=environment, **options)
        return self.on(host, *GOLDRUSH, *arguments, **options)

    def status(self):
        return json.loads(self.goldrush("status", "--json").stdout)

    def wait_healthy(self, seconds=60):
        self.goldrush("status", "--wait", seconds)

    def logs(self):
        return {
            log.stem: log.read_text(errors="replace")
            for log in sorted(self.folder.glob("logs/*.log"))
        }
