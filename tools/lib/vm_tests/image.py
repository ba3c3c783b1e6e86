"""Builds the guests' Debian image, and Goldrush's package for it, and keeps both for next time."""

import os
import platform
import shlex
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

from tools.lib.check_packages.shell import TOP, Failed, run

# Raise one of these whenever its recipe changes, so that what is cached is built again.
RECIPE = 2
BUILD_RECIPE = 1
GUEST_PACKAGES = (
    *("linux-image-amd64", "systemd-sysv", "udev", "dbus", "libpam-systemd", "kmod", "procps"),
    *("openssh-server", "sudo", "iproute2", "python3", "fuse3", "libstdc++6", "diod"),
    "nfs-kernel-server",
)
BUILD_PACKAGES = (
    *("python3-venv", "python3-dev", "gcc", "libc6-dev", "pkg-config", "fuse3", "libfuse3-dev"),
    "ca-certificates",
)
DISK_SIZE = "6G"
BUILD_SECONDS = 1800
KERNEL_OPTIONS = " ".join(
    (
        "root=/dev/vda rw console=ttyS0 net.ifnames=0 loglevel=4",
        "systemd.default_device_timeout_sec=900 systemd.default_timeout_start_sec=900",
        # The rest turns off what only slows an emulated guest down.
        "mitigations=off init_on_alloc=0 cryptomgr.notests no_timer_check tsc=reliable nowatchdog",
        "highres=off systemd.show_status=error systemd.getty_auto=no systemd.mask=getty.target",
        "modprobe.blacklist=floppy,psmouse,pcspkr,ata_piix,ata_generic,i2c_piix4,drm,evdev,joydev",
    )
)

# A small initial RAM disk saves most of a boot's time under emulation.
_PREPARE = r"""
mkdir -p "$1/etc/initramfs-tools/conf.d"
printf 'MODULES=list\nCOMPRESS=gzip\n' >"$1/etc/initramfs-tools/conf.d/small"
printf '%s\n' virtio_pci virtio_blk ext4 crc32c_generic >"$1/etc/initramfs-tools/modules.wanted"
"""
_CUSTOMISE = r"""
cd "$1"
cat etc/initramfs-tools/modules.wanted >>etc/initramfs-tools/modules
chroot . update-initramfs -u
rm -rf etc/apt/sources.list etc/apt/sources.list.d/* etc/hostname
rm -rf usr/lib/modules/*/kernel/{sound,drivers/{gpu,media,infiniband,net/wireless,staging}}
: >etc/machine-id
: >etc/resolv.conf
echo '/dev/vda / ext4 defaults 0 0' >etc/fstab
printf '[Match]\nName=eth0\n[Network]\nDHCP=ipv4\n' >etc/systemd/network/90-eth0.network
chroot . systemctl enable systemd-networkd
chroot . systemctl mask apt-daily.timer apt-daily-upgrade.timer e2scrub_all.timer diod.service
chroot . systemctl mask fstrim.timer dpkg-db-backup.timer
chroot . systemctl disable nfs-server nfs-client.target nfs-blkmap rpcbind rpcbind.socket
mkdir -p var/lib/systemd/linger root/.ssh
touch var/lib/systemd/linger/root
ssh-keygen -q -t ed25519 -N '' -C '' -f root/.ssh/id_ed25519
cp root/.ssh/id_ed25519.pub root/.ssh/authorized_keys
chroot . useradd --create-home --shell /bin/bash vagrant
chroot . install -d -o vagrant -g vagrant home/vagrant/.ssh
chroot . install -m600 -o vagrant root/.ssh/authorized_keys home/vagrant/.ssh
echo 'vagrant ALL=(ALL) NOPASSWD: ALL' >etc/sudoers.d/vagrant
"""
# The guests share their keys, and can be reached only from the namespace of the test.
SSH_OPTIONS = {
    "StrictHostKeyChecking": "no",
    "UserKnownHostsFile": "/dev/null",
    "LogLevel": "ERROR",
    "KexAlgorithms": "curve25519-sha256",  # The default takes many seconds under emulation.
    "Ciphers": "aes128-gcm@openssh.com",
}


@dataclass(frozen=True)
class Image:
    suite: str
    directory: Path

    @property
    def disk(self) -> Path:
        return self.directory / "disk.raw"

    @property
    def key(self) -> Path:
        return self.directory / "id_ed25519"


def own_suite() -> str:
    return platform.freedesktop_os_release().get("VERSION_CODENAME", "")


def make_image(cache: Path, suite: str) -> Image:
    image = Image(suite, cache / f"{suite}-{RECIPE}")
    if image.disk.exists():
        return image
    print(f"Building the image of Debian {suite} in {image.directory}", flush=True)
    image.directory.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache) as work:
        root = Path(work, "root")
        hooks = (
            f"--setup-hook={_PREPARE}",
            f"--customize-hook=bash -ec {shlex.quote(_CUSTOMISE)} - $1",
        )
        _bootstrap(suite, root, GUEST_PACKAGES, *hooks)
        options = "".join(f"{name} {value}\n" for name, value in SSH_OPTIONS.items())
        (root / "root/.ssh/config").write_text(options)
        for name in ("vmlinuz", "initrd.img", "root/.ssh/id_ed25519"):
            shutil.copy(root / name, image.directory)
        unfinished = Path(work, "disk.raw")
        run("mkfs.ext4", "-q", "-d", root, unfinished, DISK_SIZE)
        unfinished.rename(image.disk)
    return image


def build_package(cache: Path, suite: str, commit: str | None, out: Path) -> Path:
    """The package of a commit, which is cached, or else of the working tree."""
    kept = cache / f"{suite}-{commit}" if commit else out
    if not any(kept.glob("*.deb")):
        print(f"Building the package of {commit or 'the working tree'}", flush=True)
        with tempfile.TemporaryDirectory(dir=cache) as work:
            source = Path(work, "source")
            _export(commit, source)
            if suite == own_suite():
                run(source / "tools/build-deb", timeout=BUILD_SECONDS)
            else:
                _build_in(_build_root(cache, suite), source)
            shutil.copytree(source / "dist", kept, dirs_exist_ok=True)
    return next(kept.glob("*.deb"))


def _export(commit: str | None, source: Path) -> None:
    source.mkdir()
    files = "git ls-files -zco --exclude-standard | tar -c --ignore-failed-read --null -T-"
    archive = f"git archive {commit}" if commit else files
    run("bash", "-eo", "pipefail", "-c", f'{archive} | tar -x -C "$0"', source, cwd=TOP)


def _build_root(cache: Path, suite: str) -> Path:
    root = cache / f"{suite}-build-{BUILD_RECIPE}"
    if not (root / "complete").exists():
        shutil.rmtree(root, ignore_errors=True)
        _bootstrap(suite, root, BUILD_PACKAGES)
        (root / "complete").touch()
    return root


def _build_in(root: Path, source: Path) -> None:
    """pip and apt get this machine's settings, so that they find the same package servers."""
    shared = ["/etc/resolv.conf", "/etc/hosts", "/etc/pip.conf", "/etc/ssl/certs"]
    shared += [path for name in ("PIP_CERT", "SSL_CERT_FILE") if (path := os.environ.get(name))]
    for path in filter(os.path.exists, shared):
        run("cp", "-rL", "--remove-destination", "--parents", path, root)
    (root / "source").mkdir(exist_ok=True)
    script = (
        'mount --bind "$1" "$0/source"; mount -t proc proc "$0/proc"; mount --rbind /dev "$0/dev"; '
        'chroot "$0" sh -ec "apt-get -qq update; /source/tools/build-deb"'
    )
    run("unshare", "--mount", "sh", "-ec", script, root, source, timeout=BUILD_SECONDS)


def _bootstrap(suite: str, root: Path, packages: tuple[str, ...], *options: str) -> None:
    sources = root.with_name(f"{root.name}.list")
    sources.write_text(_apt_sources(suite))
    settings = [f"--aptopt={path}" for path in sorted(Path("/etc/apt/apt.conf.d").glob("*prox*"))]
    command = ("mmdebstrap", "--variant=apt", f"--include={','.join(packages)}", *settings)
    run("unshare", "--mount", *command, *options, suite, root, sources, timeout=BUILD_SECONDS)


def _apt_sources(suite: str) -> str:
    """This machine's sources of Debian's own packages, changed to the release `suite`."""
    listing = ("apt-get", "indextargets", "--format", "$(REPO_URI) $(RELEASE) $(COMPONENT)")
    lines = run(*listing, "Created-By: Packages", "Origin: Debian").splitlines()
    main = sorted({line for line in lines if line.endswith(" main")})
    if not main:
        raise Failed("apt knows no source of Debian's packages; run this on Debian")
    renamed = (line.replace(f" {own_suite()}", f" {suite}") for line in main)
    return "".join(f"deb {line}\n" for line in renamed)
