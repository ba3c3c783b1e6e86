"""A minimal Debian 12 with no Python and no compiler, whose apt works with no network."""

import shutil
from pathlib import Path

from tools.lib.check_packages.shell import run

BASE = "systemd,systemd-sysv,udev,dbus,openssh-server,iproute2,kmod,procps"
EXTRA = ("sudo", "libpam-systemd")
# Fetched but not installed, so that the package's own dependencies have to bring them in.
OFFERED = ("python3", "fuse3", "libstdc++6", "etcd-server")


def make_image(root: Path) -> None:
    """Does nothing if it was made before."""
    repository = root / "srv/packages"
    if (repository / "Packages").exists():
        return
    inside = ("chroot", root)
    apt = (*inside, "apt-get", "-y", "--no-install-recommends")
    if not (root / "usr/bin/apt-get").exists() or (root / "debootstrap").exists():
        run("unshare", "--mount", "debootstrap", "--variant=minbase", f"--include={BASE}",
            "bookworm", root, timeout=1800)  # fmt: skip
    run(*apt, "update")
    run(*apt, "install", *EXTRA)
    run(*apt, "install", "--download-only", *OFFERED)
    repository.mkdir(exist_ok=True)
    for package in (root / "var/cache/apt/archives").glob("*.deb"):
        package.rename(repository / package.name.replace("%3a", "."))
    (root / "etc/apt/sources.list").write_text("deb [trusted=yes] file:/srv/packages ./\n")
    shutil.rmtree(root / "var/lib/apt/lists")
    (root / "etc/machine-id").write_text("")
    (root / "etc/resolv.conf").write_text("")
    # On a real machine udev makes this, with the same mode.
    (root / "etc/tmpfiles.d/fuse.conf").write_text("c /dev/fuse 0666 root root - 10:229\n")
    run(*inside, "systemctl", "enable", "systemd-networkd")
    run(*inside, "useradd", "--create-home", "--shell=/bin/bash", "vagrant")
    (repository / "Packages").write_text(run("dpkg-scanpackages", ".", cwd=repository))
