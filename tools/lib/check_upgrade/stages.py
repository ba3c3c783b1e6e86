"""The stages of one upgrade check, in order."""

import errno
import os
import shutil
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click
import trio

from fom.base.errors import UserError, first_error
from goldrush.drill.workload import running
from goldrush.lab import mounts
from goldrush.lab.layout import MOUNT_HOSTS, VOLUME
from tools.lib.check_upgrade import sample_tree
from tools.lib.check_upgrade.mixed_lab import MixedLab
from tools.lib.common import acl_text, lockers
from tools.lib.common.lab import SCRUB_REPAIRS
from tools.lib.common.releases import WORKING_TREE, Installation

CALL_TIMEOUT = 30.0
STAGE_TIMEOUT = 150.0
SECOND_VOLUME = ("archive", "--copies", 3, "--durability", "disk", "--size-limit", "1G")
# The fields of `status --json` that no restart may change.
SETTINGS = ("name", "id", "number", "critical", "durability", "raw_size", "size_limit")


class UpgradeCheck:
    """Every stage raises UserError at the first thing that is wrong."""

    def __init__(self, folder: Path, release: Installation) -> None:
        self._folder = folder
        self._old, self._new = release, WORKING_TREE
        self._began = time.monotonic()
        self._trees: dict[str, sample_tree.Description] = {}
        self._settings: list[list[Any]] = []

    def run(self) -> None:
        old, new = self._old, self._new
        self._say(f"Make a cluster with {old.name}, and fill it")
        self._cluster = MixedLab(self._folder, old)
        self._fill()
        with self._stage("Upgrade node by node under load, with an old and a new mount"):
            self._cluster.restart("b", new)
            trio.run(self._under_load, self._upgrade)
        with self._stage("Go back node by node under load"):
            trio.run(self._under_load, self._go_back)
        with self._stage("Crash everything, and open the old data with the new code"):
            self._crash_and_start(new)
        with self._stage("Crash everything, and open the new data with the old code"):
            self._crash_and_start(old)
        if not old.has_module("goldrush.protocol.features"):
            with self._stage("Upgrade again, turn a feature on, and try to go back"):
                self._use_a_feature()

    def _fill(self) -> None:
        self._cluster.command(self._old, "volume", "create", *SECOND_VOLUME)
        self._write_tree("a")
        self._settings = self._read_settings(self._old)

    def _upgrade(self) -> None:
        first, *others = self._cluster.lab.nodes
        self._restart(first, self._new)
        self._look_at_an_old_node(others[0])
        self._mix_roles(new_node=first, old_node=others[0])
        for node in others:
            self._restart(node, self._new)
        self._write_tree("b")
        if len(self._cluster.report(self._new, "clients", VOLUME)["clients"]) != len(MOUNT_HOSTS):
            raise UserError("`goldrush clients` does not list both the old and the new mount")

    def _look_at_an_old_node(self, node: str) -> None:
        """The commands that it lacks are refused with the advice to upgrade."""
        if self._old.has_module("goldrush.protocol.activity"):
            return
        self._cluster.command(self._new, "volume", "move", VOLUME, node)
        for words in (("locks", VOLUME), ("disk", "add", node, self._folder / "unused")):
            try:
                said = self._cluster.command(self._new, *words)
            except UserError as refusal:
                said = str(refusal)
            if "upgrade goldrush" not in said:
                raise UserError(f"`goldrush {words[0]}` beside an old node said: {said}")

    def _go_back(self) -> None:
        for node in self._cluster.lab.nodes:
            self._restart(node, self._old)

    def _mix_roles(self, new_node: str, old_node: str) -> None:
        """Each version is primary in turn, and sends a whole copy and a scrub to the other."""
        cluster = self._cluster
        for primary, version in ((new_node, self._old), (old_node, self._new)):
            self._say(f"  {primary} is primary, and copies the volume to the others")
            cluster.command(version, "volume", "move", VOLUME, primary)
            for copies in (1, 3):
                cluster.command(version, "volume", "set", VOLUME, "--copies", copies)
                cluster.wait_until_healthy(version)
            self._reserve_space()  # While a node is old, this must turn no feature on.
            if not self._old.has_module("goldrush.fs.snapshots"):
                self._refuse_a_snapshot()
            if not self._old.has_module("goldrush.fs.quotas"):
                self._refuse_subtrees()
            self._scrub(version)

    def _use_a_feature(self) -> None:
        """The old mount works on, and an old node refuses its copy with the advice to upgrade."""
        cluster = self._cluster
        cluster.lab.options_file("b").write_text("writeback")
        cluster.restart("b", self._new)
        self._write_behind(is_on=False)
        for node in cluster.lab.nodes:
            self._restart(node, self._new)
        self._write_behind(is_on=True)
        self._reserve_space()
        self._use_an_acl()
        self._use_a_snapshot()
        node = cluster.lab.nodes[-1]
        cluster.restart(node, self._old)
        deadline = time.monotonic() + CALL_TIMEOUT
        while "upgrade Goldrush" not in cluster.lab.log(node).read_text(errors="replace"):
            if time.monotonic() > deadline:
                raise UserError(f"{node} does not refuse a copy that uses a feature")
            time.sleep(0.2)
        self._write_tree("a")
        self._restart(node, self._new)

    def _write_behind(self, *, is_on: bool) -> None:
        """`-o writeback` does nothing beside old nodes, and the old mount sees what it writes."""
        self._write_tree("b")
        name, description = list(self._trees.items())[-1]
        sample_tree.check(self._cluster.mount("a") / name, description)
        if ("write-behind is on" in self._cluster.command(self._new, "events")) != is_on:
            raise UserError(
                f"the feature write-behind is {'still off' if is_on else 'on too soon'}"
            )

    def _use_a_snapshot(self) -> None:
        """What the release stored is snapshotted, deleted through its mount, and restored."""
        cluster, (name, tree) = self._cluster, next(iter(self._trees.items()))
        cluster.command(self._new, "snapshot", "create", VOLUME, "upgraded")
        shutil.rmtree(cluster.mount("a") / name)
        old = sample_tree.describe(cluster.mount("b") / ".snapshots/upgraded" / name)
        if {path: facts | {"ino": 0} for path, facts in tree.items()} != {
            path: facts | {"ino": 0} for path, facts in old.items()
        }:
            raise UserError(f"the snapshot does not show {name} as it was written")
        cluster.command(self._new, "snapshot", "restore", VOLUME, "upgraded", "--yes")
        self._scrub(self._new)

    def _refuse_a_snapshot(self) -> None:
        try:
            self._cluster.command(self._new, "snapshot", "create", VOLUME)
        except UserError as error:
            if "needs a newer release" not in str(error):
                raise
        else:
            raise UserError("a snapshot was taken although a node is too old for it")

    def _refuse_subtrees(self) -> None:
        """Whichever release is primary, nothing may rest on a boundary while a node is old."""
        cluster, part = self._cluster, f"{VOLUME}/{next(iter(self._trees))}"
        place = Path(tempfile.mkdtemp(dir=self._folder))
        bundle, path = place / "bundle", place / "mount"
        path.mkdir()
        cluster.command(
            self._new, "credential", "issue", place.name, "--volume", part, "--out", bundle
        )
        for words, reasons in (
            (("quota", "set", part, "--files", 1), ("upgrade",)),
            (("mount", part, path, "--config", bundle), ("upgrade", "is not for")),
        ):
            try:
                said = cluster.command(self._new, *words)
            except UserError as refusal:
                said = str(refusal)
            if not any(reason in said for reason in reasons):
                raise UserError(f"`goldrush {words[0]}` beside an old node said: {said}")

    def _use_an_acl(self) -> None:
        """It is refused beside an old mount."""
        cluster, acl = self._cluster, "u::rw-,u:7:r--,g::---,m::r--,o::---"
        cluster.restart("b", self._new)
        (file := cluster.mount("b") / "with-acl").touch()
        acl_text.set_acl(file, "u::rw-,g::---,o::---")  # This says no more than a mode.
        try:
            acl_text.set_acl(file, acl)
        except OSError as error:
            if error.errno != errno.EOPNOTSUPP:
                raise
        else:
            raise UserError("an ACL was stored beside a mount that would misread it")

    def _reserve_space(self) -> None:
        with tempfile.TemporaryFile(dir=self._cluster.mount("b")) as file:
            os.posix_fallocate(file.fileno(), 0, 1 << 20)

    def _restart(self, node: str, version: Installation) -> None:
        self._say(f"  {node} restarts with {version.name}")
        self._cluster.restart(node, version)
        self._cluster.wait_until_healthy(version)

    def _crash_and_start(self, version: Installation) -> None:
        """The crash follows the writes at once, so that the journals still hold them."""
        self._write_tree("a")
        self._cluster.crash()
        self._cluster.start(dict.fromkeys(self._cluster.lab.hosts, version))
        self._cluster.wait_until_healthy(version)
        self._scrub(version)
        # Both versions' commands must understand the events and the ledger that both have written.
        for reader in (self._old, self._new):
            self._cluster.report(reader, "events")
            self._cluster.report(reader, "availability")
            if (settings := self._read_settings(reader)) != self._settings:
                raise UserError(f"the volumes were {self._settings}, and are now {settings}")

    async def _under_load(self, work: Callable[[], None]) -> None:
        """Do the work while both mounts make checked calls, and count under one lock."""
        paths = [self._cluster.mount(host) for host in MOUNT_HOSTS]
        problems: list[str] = []
        failure: UserError | None = None
        async with running(list(map(str, paths)), CALL_TIMEOUT) as workload:
            async with lockers.counting(paths, problems):
                await workload.flowing()
                try:
                    await trio.to_thread.run_sync(work)
                    await workload.flowing()
                except UserError as error:
                    failure = error
                    self._abort_mounts()
            tally = await workload.finish()
        if failure is not None:
            raise failure
        if tally.harm:
            problems += [f"{tally.errors} errors, {tally.lost} lost, {tally.doubled} doubled"]
        if problems:
            raise UserError("\n".join(problems + tally.findings))
        self._say(f"  {tally.calls} checked calls, the longest of {tally.longest_call:.2f} s")

    def _write_tree(self, host: str) -> None:
        top = self._cluster.mount(host) / f"tree-{len(self._trees)}"
        sample_tree.write(top)
        self._trees[top.name] = sample_tree.describe(top)

    def _scrub(self, version: Installation) -> None:
        """No disk was harmed, so anything to repair is a difference between the versions."""
        found = self._cluster.report(version, "scrub", VOLUME)
        if any(found[key] for key in SCRUB_REPAIRS):
            raise UserError(f"a scrub had to repair the copies: {found}")

    def _read_settings(self, version: Installation) -> list[list[Any]]:
        volumes = self._cluster.report(version, "status")["volumes"]
        return [[volume[key] for key in SETTINGS] for volume in volumes]

    @contextmanager
    def _stage(self, title: str) -> Iterator[None]:
        """After each stage, both mounts must show every tree, and the logs must be clean."""
        self._say(title)
        # Only an abort frees a thread that waits on a hung mount.
        watchdog = threading.Timer(STAGE_TIMEOUT, self._abort_mounts)
        watchdog.start()
        try:
            yield
            for host in MOUNT_HOSTS:
                for name, description in self._trees.items():
                    sample_tree.check(self._cluster.mount(host) / name, description)
        except* (OSError, UserError, subprocess.TimeoutExpired) as group:
            raise UserError(f"{title}: {first_error(group)}") from None
        finally:
            watchdog.cancel()
        self._cluster.check_logs()

    def _abort_mounts(self) -> None:
        mounts.abort(self._cluster.lab.folder)

    def _say(self, text: str) -> None:
        click.echo(f"{time.monotonic() - self._began:4.0f} s  {text}")
