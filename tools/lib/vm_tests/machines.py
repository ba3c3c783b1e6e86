"""Guests under QEMU, on a bridge in a network namespace that has no route out."""

import json
import os
import shlex
import socket
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from tools.lib.check_packages.shell import Failed, run, wait_until
from tools.lib.vm_tests.image import KERNEL_OPTIONS, SSH_OPTIONS, Image

SUBNET = "10.74.41"
MEMORY_MIB = 1024
BOOT_SECONDS = 900
COMMAND_SECONDS = 900
# Most of the package's files only draw plots. Unpacking them takes a guest minutes, so it does not.
PLOTTING = ("numpy", "matplotlib", "mpl_toolkits", "fontTools", "PIL", "pillow", "kiwisolver")


def has_kvm() -> bool:
    """The processor's flags decide, so that /dev/kvm is left alone where they are missing."""
    flags = Path("/proc/cpuinfo").read_text().split()
    return ("vmx" in flags or "svm" in flags) and os.access("/dev/kvm", os.R_OK | os.W_OK)


class Guest:
    def __init__(self, name: str, number: int, image: Image, work: Path, switch: str) -> None:
        self.name = name
        self.address = f"{SUBNET}.{number}"
        self.disk = work / f"{name}.raw"
        self.console = work / f"{name}.console"
        self._number = number
        self._image = image
        self._monitor = work / f"{name}.monitor"
        self._login = work / f"{name}.login"
        self._inside = ("ip", "netns", "exec", switch)
        self._qemu: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        """Switch it on. `wait_booted` waits."""
        files = self._image.directory
        processor = ("-accel", "kvm", "-cpu", "host") if has_kvm() else ("-cpu", "Westmere")
        options = f"{KERNEL_OPTIONS} systemd.hostname={self.name}"
        command = [
            *(*self._inside, "qemu-system-x86_64", "-nodefaults", "-display", "none", *processor),
            *("-m", str(MEMORY_MIB), "-device", "virtio-rng-pci", "-append", options),
            *("-kernel", f"{files}/vmlinuz", "-initrd", f"{files}/initrd.img"),
            *("-drive", f"file={self.disk},if=virtio,format=raw"),
            *("-netdev", f"tap,id=cable,ifname={self.name},script=no,downscript=no"),
            *("-device", f"virtio-net-pci,netdev=cable,mac=52:54:00:74:41:{self._number:02x}"),
            *("-qmp", f"unix:{self._monitor},server=on,wait=off", "-serial", "stdio"),
        ]
        with self.console.open("ab") as console:
            self._qemu = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=console, stderr=console
            )

    def wait_booted(self) -> None:
        def is_booted() -> bool:
            if not self.is_on:
                raise Failed(f"{self.name} has stopped; see {self.console}")
            return self.succeeds("[[ $(systemctl is-system-running --wait) =~ running|degraded ]]")

        wait_until(is_booted, f"{self.name} boots", BOOT_SECONDS)

    @property
    def is_on(self) -> bool:
        return self._qemu is not None and self._qemu.poll() is None

    def run(self, script: str, timeout: float = COMMAND_SECONDS) -> str:
        """As root, in a login. A script that fails anywhere raises Failed."""
        shell = shlex.join(["bash", "-eo", "pipefail", "-c", script])
        return run(*self._secure("ssh"), f"root@{self.address}", shell, timeout=timeout)

    def succeeds(self, script: str) -> bool:
        with suppress(Failed):
            self.run(script)
            return True
        return False

    def put(self, source: Path, path: str) -> None:
        run(*self._secure("scp"), "-r", source, f"root@{self.address}:{path}")

    def cable(self, *, plugged: bool) -> None:
        self._tell_qemu("set_link", name="cable", up=plugged)

    def pause(self) -> None:
        self._tell_qemu("stop")

    def resume(self) -> None:
        self._tell_qemu("cont")

    def shut_down(self, within: float = BOOT_SECONDS) -> None:
        self.succeeds("systemctl poweroff")  # The connection may end before the command does.
        wait_until(lambda: not self.is_on, f"{self.name} shuts down", within)
        self.log_out()

    def power_off(self) -> None:
        """Kill QEMU, so that the guest's page cache is lost, and no peer hears anything."""
        if self._qemu is not None:
            self._qemu.kill()
            self._qemu.wait()
        self.log_out()

    def log_out(self) -> None:
        """Commands share one login until this is called, since each login takes seconds."""
        with suppress(Failed):  # There may be none.
            run(*self._secure("ssh"), "-Oexit", f"root@{self.address}")

    def _secure(self, program: str) -> list[str]:
        options = SSH_OPTIONS | {"ConnectTimeout": "60", "BatchMode": "yes"}
        options |= {"ControlMaster": "auto", "ControlPath": str(self._login)}
        options |= {"ControlPersist": "1h"}
        flags = [f"-o{name}={value}" for name, value in options.items()]
        return [*self._inside, program, "-F/dev/null", f"-i{self._image.key}", *flags]

    def _tell_qemu(self, command: str, **arguments: object) -> None:
        with socket.socket(socket.AF_UNIX) as sock:
            sock.settimeout(60)
            sock.connect(str(self._monitor))
            with sock.makefile("rw") as stream:
                for name, given in (("qmp_capabilities", {}), (command, arguments)):
                    print(
                        json.dumps({"execute": name, "arguments": given}), file=stream, flush=True
                    )
                    replies = (json.loads(line) for line in stream)
                    reply = next(each for each in replies if each.keys() & {"return", "error"})
                    if "error" in reply:
                        raise Failed(f"QEMU refuses {name} on {self.name}: {reply['error']}")


@contextmanager
def fresh_guests(image: Image, work: Path, names: Sequence[str]) -> Iterator[dict[str, Guest]]:
    """Booted, with each other's names known, and gone afterwards whatever happens."""
    switch = f"grvm{os.getpid()}"
    guests = {name: Guest(name, 11 + n, image, work, switch) for n, name in enumerate(names)}
    ip = ("ip", "-n", switch)
    with ExitStack() as stack:
        run("ip", "netns", "add", switch)
        stack.callback(run, "ip", "netns", "delete", switch)
        run(*ip, "link", "add", "bridge0", "up", "type", "bridge")
        run(*ip, "address", "add", f"{SUBNET}.1/24", "dev", "bridge0")
        for guest in guests.values():
            run(*ip, "tuntap", "add", guest.name, "mode", "tap")
            run(*ip, "link", "set", guest.name, "master", "bridge0", "up")
            _make_disk(guest, guests, image, work)
            stack.callback(guest.power_off)
            guest.start()
        for guest in guests.values():
            guest.wait_booted()
        yield guests


def _make_disk(guest: Guest, guests: dict[str, Guest], image: Image, work: Path) -> None:
    # As Debian's installer leaves it: a machine's own name stands for a loopback address.
    known = {"localhost": "127.0.0.1"} | {name: each.address for name, each in guests.items()}
    known[guest.name] = "127.0.1.1"
    files = {
        "/etc/hosts": "".join(f"{address} {name}\n" for name, address in known.items()),
        "/etc/systemd/network/10-eth0.network": (
            f"[Match]\nName=eth0\n[Network]\nAddress={guest.address}/24\nLinkLocalAddressing=no\n"
        ),
        "/etc/dpkg/dpkg.cfg.d/no-plots": "".join(
            f"path-exclude=/usr/lib/goldrush/lib/*/site-packages/{name}*\n" for name in PLOTTING
        ),
    }
    run("cp", "--sparse=always", image.disk, guest.disk)
    for path, content in files.items():
        (work / "file").write_text(content)
        (work / "file").chmod(0o644)
        (work / "commands").write_text(f"rm {path}\nwrite {work}/file {path}\n")
        run("debugfs", "-w", "-f", work / "commands", guest.disk)
