"""The command behind tools/vm-tests."""

import os
import shutil
import signal
import sys
import tempfile
import time
from pathlib import Path

import click

from tools.lib.check_packages.shell import Failed
from tools.lib.common.releases import RELEASES
from tools.lib.vm_tests import stages
from tools.lib.vm_tests.deployment import CLIENTS, SERVERS, Deployment
from tools.lib.vm_tests.image import Image, build_package, make_image
from tools.lib.vm_tests.machines import fresh_guests
from tools.lib.vm_tests.nfs import nfs
from tools.lib.vm_tests.posix import posix
from tools.lib.vm_tests.vagrant import check_vagrant_up

STAGES = {
    "logins": stages.logins,
    "remount": stages.remount,
    "cable": stages.cable,
    "pause": stages.pause,
    "power-cut": stages.power_cut,
    "blackout": stages.blackout,
    "reboot-in-turn": stages.reboot_in_turn,
    "reboot-all": stages.reboot_all,
    "posix": posix,
    "nfs": nfs,
    "health": stages.health,
    "lone-shutdown": stages.lone_shutdown,
}
# The newest release's package cannot be installed on any other release of Debian.
SUITE_OF_RELEASE = "bookworm"


@click.command()
@click.argument("chosen", nargs=-1, type=click.Choice(["upgrade", *STAGES]), metavar="[STAGE]...")
@click.option("--suite", type=click.Choice(["bookworm", "trixie"]), default="bookworm")
@click.option("--vagrant", is_flag=True, help="Run vagrant/ under libvirt, and no stage.")
@click.option(
    "--cache",
    type=click.Path(file_okay=False, resolve_path=True, path_type=Path),
    default="/var/cache/goldrush-vm",
    show_default=True,
    help="Where images are kept between runs, and the consoles of a run that failed.",
)
def main(chosen: tuple[str, ...], suite: str, vagrant: bool, cache: Path) -> None:
    """Install Goldrush on five virtual machines, and break them under checked load.

    With no stage named, all are run: upgrade, logins, remount, cable, pause, power-cut,
    blackout, reboot-in-turn, reboot-all, posix, nfs, health and lone-shutdown.
    """
    os.environ.pop("PYTHONPATH", None)  # or pip would take the checkout for an install
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that the guests are removed
    began = time.monotonic()
    cache.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache, prefix="run-") as work:
        try:
            image = make_image(cache, suite)
            package = build_package(cache, suite, None, Path(work, "dist"))
            if vagrant:
                check_vagrant_up(image, package, Path(work))
            else:
                _run(chosen or ("upgrade", *STAGES), image, package, cache, Path(work))
        except Failed as error:
            for console in Path(work).glob("*.console"):
                shutil.copy(console, cache)
            raise click.ClickException(f"{error}\nThe guests' consoles are in {cache}") from None
    click.echo(f"All passed, in {(time.monotonic() - began) / 60:.0f} minutes.")


def _run(chosen: tuple[str, ...], image: Image, package: Path, cache: Path, work: Path) -> None:
    first = package
    if "upgrade" in chosen and image.suite == SUITE_OF_RELEASE:
        first = build_package(cache, image.suite, RELEASES[-1], work / "released")
    with fresh_guests(image, work, (*SERVERS, *CLIENTS)) as guests:
        cluster = Deployment(guests)
        cluster.install(first)
        if "upgrade" in chosen:
            stages.upgrade(cluster, package)
        for name, stage in STAGES.items():
            if name in chosen:
                stage(cluster)


if __name__ == "__main__":
    main(prog_name="tools/vm-tests")
