"""Exports one client's mount over NFS by the manual's line, and uses it from the other client."""

import fcntl
import re

from tools.lib.check_packages.cluster import MOUNT
from tools.lib.check_packages.shell import TOP, expect, passed
from tools.lib.vm_tests.deployment import Deployment
from tools.lib.vm_tests.machines import SUBNET, Guest

IMPORTED = "/mnt/nfs"

# This holds a file open and locked over NFS. When told to, it writes and reads through that
# descriptor, which makes the exporting machine find the file by its handle.
_HOLDER = f"""
exec 3<>{IMPORTED}/nfs/held
flock 3
echo ready >/run/said
read </run/told
echo second | dd status=none oflag=append,sync conv=notrunc >&3
dd status=none iflag=direct if=/dev/fd/3 2>&1 | xargs >/run/said
"""
# NFS turns every kind of lock into one on a range of bytes. The arguments are a path and flags.
_LOCK = (
    "import fcntl, sys; "
    'fcntl.lockf(file := open(sys.argv[1], "r+"), fcntl.LOCK_EX | int(sys.argv[2]))'
)


def nfs(cluster: Deployment) -> None:
    gateway, user = cluster.clients
    (line,) = re.findall(r"^/mnt/shared .*", (TOP / "docs/exports.md").read_text(), re.MULTILINE)
    gateway.run(
        f"echo '{line.replace('192.0.2', SUBNET)}' >/etc/exports; sysctl fs.leases-enable=0; "
        f"mkdir -m777 {MOUNT}/nfs; systemctl start nfs-server; exportfs -ra"
    )
    user.run(
        f"mkdir -p {IMPORTED}; mount -t nfs -o vers=4.2 {gateway.name}:{MOUNT} {IMPORTED}; "
        f"mkdir {IMPORTED}/nfs/moved; echo first >{IMPORTED}/nfs/held; mkfifo /run/said /run/told; "
        f"cat >/run/holder <<'END'{_HOLDER}END\n"
        "systemd-run --unit=holder --collect bash /run/holder; read </run/said"
    )
    _expect_locked(user, f"{MOUNT}/nfs/held")
    user.run(f"mv {MOUNT}/nfs/held {MOUNT}/nfs/moved/held")
    cluster.crash_primary()
    gateway.run("exportfs -f; echo 3 >/proc/sys/vm/drop_caches")
    _expect_locked(user, f"{MOUNT}/nfs/moved/held")
    said = user.run(f"echo >/run/told; cat /run/said; xargs <{MOUNT}/nfs/moved/held")
    expect(said == 2 * "first second\n", f"an open file's handle stays good, but it gave {said}")
    user.run(f"python3 -c '{_LOCK}' {MOUNT}/nfs/moved/held 0; umount {IMPORTED}")
    gateway.run("systemctl stop nfs-server; : >/etc/exports")
    passed("over NFS, a lock holds and a handle outlives a rename and a failover")


def _expect_locked(guest: Guest, path: str) -> None:
    said = guest.run(f"python3 -c '{_LOCK}' {path} {fcntl.LOCK_NB} 2>&1 || true")
    expect("BlockingIOError" in said, f"a lock over NFS excludes other mounts, but: {said}")
