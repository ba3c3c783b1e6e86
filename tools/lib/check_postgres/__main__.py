"""The command line of `tools/check-postgres`."""

import re
import shlex
import shutil
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import click

from fom.base.errors import UserError
from goldrush.lab import faults, lifecycle, roles
from goldrush.lab.layout import VOLUME, Lab
from tools.lib.common import postgres
from tools.lib.common.lab import goldrush, wait_until_healthy
from tools.lib.common.launch import launch
from tools.lib.common.releases import WORKING_TREE

# Each transaction of pgbench adds one amount to an account, a teller, a branch and the history.
SUMS = """select (select sum(abalance) from pgbench_accounts),
    (select sum(tbalance) from pgbench_tellers), (select sum(bbalance) from pgbench_branches),
    (select sum(delta) from pgbench_history)"""
COUNT = "select count(*) from pgbench_history"


@click.command()
@click.option(
    "--seconds", type=click.IntRange(5, 3600), default=15, help="Of pgbench. Default: 15."
)
@click.option("--scale", type=click.IntRange(1, 1000), default=1, help="Of pgbench. Default: 1.")
def main(seconds: int, scale: int) -> None:
    """Snapshot a volume under pgbench while its primary fails, and start PostgreSQL from that.

    It starts once after a restore, and once after a full and an incremental stream to a second lab.
    It needs root and Debian's postgresql, and uses no server but its own.
    """
    postgres.check_possible()
    with ExitStack() as stack:
        lab = _start_lab(stack)
        data = lab.folder / "a/postgres"
        data.mkdir(mode=0o700)
        shutil.chown(data, postgres.USER)
        postgres.finish(postgres.start("initdb", "--data-checksums", "--no-sync", "-D", data))
        least, most = _snapshot_under_load(lab, data, seconds, scale)
        goldrush(lab, "snapshot", "restore", VOLUME, "loaded", "--yes")
        restored = _verify(lab.folder / "b/postgres", least, most)
        click.echo(f"After a restore it recovers, with {restored} transactions.")
        second = _start_lab(stack)
        _transfer(lab, second, "idle")
        _transfer(lab, second, "loaded", "--since", "idle")
        received = _verify(second.folder / "a/postgres", restored, restored)
        click.echo(f"In the second lab it recovers, with the same {received} transactions.")


def _start_lab(stack: ExitStack) -> Lab:
    lab = Lab.at(Path(tempfile.mkdtemp(prefix="goldrush-postgres-")))
    stack.callback(shutil.rmtree, lab.folder)
    stack.callback(lifecycle.down, lab)
    WORKING_TREE.run("lab", "up", lab.folder)
    lab.folder.chmod(0o711)
    return lab


def _snapshot_under_load(lab: Lab, data: Path, seconds: int, scale: int) -> tuple[int, int]:
    """Returns how many transactions had committed just before the command, and just after."""
    with postgres.running(data) as server:
        postgres.finish(server.client("pgbench", "--initialize", "--scale", scale))
        goldrush(lab, "snapshot", "create", VOLUME, "idle")
        load = server.client("pgbench", "--client", 4, "--time", seconds)
        time.sleep(seconds / 3)
        primary = roles.resolve(lab, "primary")
        least = int(server.query(COUNT))
        faults.freeze(lab, primary)  # Silence takes long enough for the command to meet it.
        goldrush(lab, "snapshot", "create", VOLUME, "loaded")
        most = int(server.query(COUNT)) + 4  # Each client may have one on disk that is not seen.
        if load.poll() is not None or roles.resolve(lab, "primary") == primary:
            raise UserError("the snapshot missed the load or the failover; give more --seconds")
        faults.kill(lab, primary)
        faults.start(lab, primary)
        postgres.finish(load)
        total = int(server.query(COUNT))
    wait_until_healthy(lab)
    click.echo(
        f"Took a snapshot while {primary} failed: {least} to {most} of {total} transactions."
    )
    return least, most


def _verify(data: Path, least: int, most: int) -> int:
    """Start from a snapshot's files. Returns how many transactions they hold."""
    with postgres.running(data) as server:
        count, sums = int(server.query(COUNT)), server.query(SUMS).split("|")
        postgres.finish(server.client("pg_amcheck", "--install-missing", "--heapallindexed"))
        log = server.log()
    postgres.finish(postgres.start("pg_checksums", "--check", "-D", data))
    if "redo done" not in log or re.search(r"(WARNING|ERROR|FATAL|PANIC):", log):
        raise UserError(f"PostgreSQL did not recover cleanly:\n{log[-2000:]}")
    if not least <= count <= most or len(set(sums)) != 1:
        raise UserError(f"it has {count} transactions, for {least} to {most}, and the sums {sums}")
    return count


def _transfer(source: Lab, target: Lab, *arguments: str) -> None:
    def command(lab: Lab, *words: str) -> str:
        start = str(WORKING_TREE.python), "-m", "goldrush", "snapshot"
        return shlex.join([*start, *words, "--config", str(lab.config_path)])

    pipe = f"{command(source, 'send', VOLUME, *arguments)} | {command(target, 'receive', VOLUME)}"
    if subprocess.run(["bash", "-o", "pipefail", "-c", pipe], check=False).returncode:
        raise UserError("the stream did not arrive")


if __name__ == "__main__":
    launch(main, "tools/check-postgres")
