"""The command behind tools/check-packages."""

import os
import shutil
import signal
import sys
import tempfile
from pathlib import Path

import click

from tools.lib.check_packages.image import make_image
from tools.lib.check_packages.installs import check_conda, check_deb, check_pip
from tools.lib.check_packages.manual import check_manual
from tools.lib.check_packages.shell import TOP, Failed, run
from tools.lib.check_packages.vagrant import check_vagrant

CHECKS = {
    "pip": check_pip,
    "conda": check_conda,
    "deb": check_deb,
    "manual": check_manual,
    "vagrant": check_vagrant,
}
NEEDED = {
    "debootstrap": "debootstrap",
    "systemd-nspawn": "systemd-container",
    "dpkg-scanpackages": "dpkg-dev",
    "ip": "iproute2",
}


@click.command()
@click.argument("checks", nargs=-1, type=click.Choice(list(CHECKS)))
@click.option(
    "--package",
    type=click.Path(exists=True, dir_okay=False, resolve_path=True, path_type=Path),
    help="The Debian package to try. Default: build one.",
)
@click.option(
    "--image",
    type=click.Path(file_okay=False, resolve_path=True, path_type=Path),
    default="/var/cache/goldrush-check",
    show_default=True,
    help="Where the hosts' Debian is kept between runs.",
)
def main(checks: tuple[str, ...], package: Path | None, image: Path) -> None:
    """Install Goldrush on fresh hosts, and try it there. With no check named, all are run."""
    if os.geteuid():
        raise click.ClickException("containers need root; use sudo")
    if missing := [name for program, name in NEEDED.items() if not shutil.which(program)]:
        raise click.ClickException(f"programs are missing; run apt install {' '.join(missing)}")
    os.environ.pop("PYTHONPATH", None)  # or pip would take the checkout for an install
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that the hosts are removed
    with tempfile.TemporaryDirectory(dir="/var/tmp", prefix="goldrush-check-") as work:
        try:
            package = package or Path(run(TOP / "tools/build-deb", work).strip())
            make_image(image)
            for name in checks or CHECKS:
                click.echo(f"== {name}")
                CHECKS[name](package, image, Path(work, name))
        except Failed as error:
            raise click.ClickException(str(error)) from None


main(prog_name="tools/check-packages")
