"""A libvirt of our own, in namespaces that have no route out and share no state with any other."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tools.lib.check_packages.shell import Failed, run, wait_until
from tools.lib.vm_tests.machines import has_kvm

# This runs as the first process of a new PID namespace, so all that it starts ends with it.
# Debian's libvirt looks its own user up even if it is told to run guests as root.
_START = r"""
for directory in /etc/libvirt /var/lib/libvirt /var/log/libvirt /var/cache/libvirt /run; do
    mkdir -p "$directory" "state$directory"
    mount --bind "state$directory" "$directory"
done
cat /etc/passwd - >passwd <<<'libvirt-qemu:x:64055:64055::/:/bin/false'
cat /etc/group - >group <<<'libvirt-qemu:x:64055:'
mount --bind passwd /etc/passwd
mount --bind group /etc/group
mount -t sysfs sysfs /sys
[ "$1" = kvm ] || [ ! -e /dev/kvm ] || mount --bind passwd /dev/kvm
cat >/etc/libvirt/qemu.conf <<END
user = "root"
group = "root"
security_driver = "none"
cgroup_controllers = []
namespaces = []
stdio_handler = "file"
remember_owner = 0
max_core = 0
END
printf '%s = "none"\n' auth_unix_ro auth_unix_rw >/etc/libvirt/libvirtd.conf
mkdir -p /var/lib/libvirt/images
ip link set lo up
libvirtd &
wait
"""


@contextmanager
def private_libvirt(work: Path) -> Iterator[list[str]]:
    """Gives the words to put before a command so that it runs beside that libvirt."""
    unshare = ("unshare", "--net", "--mount", "--pid", "--mount-proc", "--kill-child")
    with (work / "libvirt.console").open("wb") as log:
        holder = subprocess.Popen(
            [*unshare, "bash", "-ec", _START, "-", "kvm" if has_kvm() else "emulated"],
            cwd=work,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
        )
    inside = ["nsenter", f"--target={holder.pid}", "--net", "--mount"]
    inside.append(f"--pid=/proc/{holder.pid}/ns/pid_for_children")

    def answers() -> bool:
        if holder.poll() is not None:
            raise Failed("libvirtd has ended; see libvirt.console")
        if (work / "state/run/libvirt/libvirt-sock").exists():
            with suppress(Failed):
                return bool(run(*inside, "virsh", "--connect=qemu:///system", "version"))
        return False

    try:
        wait_until(answers, "libvirtd starts")
        yield inside
    finally:
        holder.kill()
        holder.wait()
