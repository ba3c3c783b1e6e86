"""Exports one client's mount over NFS by the manual's line, and uses it from the other client."""

import re

from tools.lib.check_packages.cluster import MOUNT
from tools.lib.check_packages.shell import TOP, expect, passed
from tools.lib.vm_tests.deployment import Deployment
from tools.lib.vm_tests.machines import SUBNET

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
    locked = not user.succeeds(f"flock --nonblock {MOUNT}/nfs/held true")
    expect(locked, "a lock that was taken over NFS excludes the volume's other mounts")
    user.run(f"mv {MOUNT}/nfs/held {MOUNT}/nfs/moved/held")
    cluster.crash_primary()
    gateway.run("exportfs -f; echo 3 >/proc/sys/vm/drop_caches")
    said = user.run(f"echo >/run/told; cat /run/said; xargs <{MOUNT}/nfs/moved/held")
    expect(said == 2 * "first second\n", f"an open file's handle stays good, but it gave {said}")
    user.run(f"flock --timeout 120 {MOUNT}/nfs/moved/held true; umount {IMPORTED}")
    gateway.run("systemctl stop nfs-server; : >/etc/exports")
    passed("over NFS, a lock holds and a handle outlives a rename and a failover")
