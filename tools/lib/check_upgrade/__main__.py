"""The command line of `tools/check-upgrade`."""

import shutil
import tempfile
from pathlib import Path

import click

from fom.base.errors import UserError
from goldrush.lab import lifecycle, network
from goldrush.lab.layout import Lab
from tools.lib.check_upgrade.stages import UpgradeCheck
from tools.lib.common.launch import launch
from tools.lib.common.releases import RELEASES, install


@click.command()
@click.option(
    "--from",
    "commits",
    multiple=True,
    metavar="COMMIT",
    help=f"Upgrade from this commit; may be repeated. Default: {', '.join(RELEASES)}.",
)
def main(commits: tuple[str, ...]) -> None:
    """Upgrade a cluster from each release to the working tree and back, under checked load.

    It needs root and etcd. Each release is installed once, under ~/.cache/goldrush. If a check
    fails, it exits with 1 and keeps the lab's folder.
    """
    network.check_possible()
    for commit in commits or RELEASES:
        release = install(commit)
        folder = Path(tempfile.mkdtemp(prefix="goldrush-upgrade-"))
        try:
            UpgradeCheck(folder, release).run()
        except UserError as error:
            raise UserError(f"{error}\nThe logs are in {folder / 'logs'}") from None
        finally:
            lifecycle.down(Lab.at(folder))
        shutil.rmtree(folder)
        click.echo(f"{commit} upgrades to the working tree and back, with nothing lost.")


if __name__ == "__main__":
    launch(main, "tools/check-upgrade")
