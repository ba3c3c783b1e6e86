"""Runs vagrant/ as the manual says, with Vagrant, libvirt and a box made from the guests' image."""

import json
import shlex
import shutil
from contextlib import suppress
from pathlib import Path

from tools.lib.check_packages.cluster import MOUNT, check_locks, healthy, survives
from tools.lib.check_packages.shell import TOP, Failed, passed, run
from tools.lib.vm_tests.deployment import CLIENTS, LENGTHEN_TIMINGS, SERVERS
from tools.lib.vm_tests.image import KERNEL_OPTIONS, Image
from tools.lib.vm_tests.libvirt import private_libvirt
from tools.lib.vm_tests.machines import BOOT_SECONDS, COMMAND_SECONDS, has_kvm

BOX = "debian/bookworm64"  # The Vagrantfile asks for this name.
UP_SECONDS = 3600

# The image has no boot loader, so libvirt starts its kernel directly.
_BOX_SETTINGS = """
Vagrant.configure("2") do |config|
  config.vm.boot_timeout = {boot_seconds}
  config.ssh.private_key_path = "{image}/id_ed25519"
  config.ssh.insert_key = false
  config.vm.provider :libvirt do |machine|
    machine.kernel = "{image}/vmlinuz"
    machine.initrd = "{image}/initrd.img"
    machine.cmd_line = "{options}"
    machine.graphics_type = "none"
    machine.random model: "random"
    {emulation}
  end
end
"""
_EMULATION = 'machine.driver = "qemu"; machine.cpu_mode = "custom"; machine.cpu_model = "Westmere"'


class Project:
    """A copy of vagrant/, with a Vagrant home and a libvirt of its own."""

    def __init__(self, work: Path, inside: list[str]) -> None:
        self.directory = work / "vagrant"
        ignored = shutil.ignore_patterns("cluster", ".vagrant")
        shutil.copytree(TOP / "vagrant", self.directory, ignore=ignored)
        self._prefix = [
            *(*inside, "env", f"--chdir={self.directory}", f"VAGRANT_HOME={work}/home"),
            *("VAGRANT_CHECKPOINT_DISABLE=1", "VAGRANT_DEFAULT_PROVIDER=libvirt"),
            f"PATH={TOP}/.venv/bin:/usr/bin:/usr/sbin",
        ]

    def run(self, *command: object, timeout: float = COMMAND_SECONDS) -> str:
        return run(*self._prefix, *command, timeout=timeout)


class VagrantHost:
    def __init__(self, project: Project, name: str) -> None:
        self.name = name
        self._project = project

    def run(self, script: str) -> str:
        shell = shlex.join(["sudo", "bash", "-eo", "pipefail", "-c", script])
        shared = ("-oControlMaster=auto", "-oControlPath=/run/ssh-%n", "-oControlPersist=1h")
        return self._project.run("ssh", "-Fssh-config", *shared, self.name, shell)

    def succeeds(self, script: str) -> bool:
        with suppress(Failed):
            self.run(script)
            return True
        return False


def check_vagrant_up(image: Image, package: Path, work: Path) -> None:
    with private_libvirt(work) as inside:
        project = Project(work, inside)
        _add_box(image, work)
        project.run("./prepare", package)
        if not has_kvm():
            project.run("bash", "-ec", LENGTHEN_TIMINGS, "-", "cluster")
            project.run("./prepare", package)
        project.run("vagrant", "up", timeout=UP_SECONDS)
        project.run("vagrant", "ssh", CLIENTS[0], "-c", f"touch {MOUNT}/file")
        project.run("vagrant", "ssh", CLIENTS[1], "-c", f"rm {MOUNT}/file")
        passed("vagrant up gives both clients a mount that the user vagrant can write to")
        (project.directory / "ssh-config").write_text(project.run("vagrant", "ssh-config"))
        server, one, other = (VagrantHost(project, name) for name in (SERVERS[0], *CLIENTS))
        primary = healthy(server)
        survives(one, "vagrant/cable pull", lambda: project.run("./cable", "pull", primary))
        check_locks(one, other)
        project.run("./cable", "plug", primary)
        if healthy(server) == primary:
            raise Failed(f"{primary} is still the primary, so its cable was never out")
        passed("vagrant/cable plug")


def _add_box(image: Image, work: Path) -> None:
    """Lay the box out as `vagrant box add` would, which saves packing and copying the disk."""
    box = work / "home/boxes" / BOX.replace("/", "-VAGRANTSLASH-") / "0/libvirt"
    box.mkdir(parents=True)
    run("qemu-img", "convert", "-O", "qcow2", image.disk, box / "box.img")
    size = image.disk.stat().st_size >> 30
    metadata = {"provider": "libvirt", "format": "qcow2", "virtual_size": size}
    (box / "metadata.json").write_text(json.dumps(metadata))
    (box / "Vagrantfile").write_text(
        _BOX_SETTINGS.format(
            boot_seconds=BOOT_SECONDS,
            image=image.directory,
            options=KERNEL_OPTIONS,
            emulation="" if has_kvm() else _EMULATION,
        )
    )
