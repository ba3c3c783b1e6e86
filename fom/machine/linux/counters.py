"""The kernel's counters of how much work a network interface or a disk has done."""

import fcntl
import ipaddress
import os
import socket
import struct
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path

_SIOCGIFADDR = 0x8915
_INTERFACE_REQUEST = struct.Struct("16s4x4s16x")  # its name, and its IPv4 address


def traffic_counter(addresses: Collection[str]) -> Callable[[], int]:
    """Counts the bytes on the interface with one of these addresses, in the busier direction.

    If none has one, as behind address translation, it counts every interface but loopback.
    """
    own = {name for name, address in _interface_addresses() if address in addresses} - {"lo"}
    last, total = _bytes_moved(own), 0

    def count() -> int:
        nonlocal last, total
        before, last = last, _bytes_moved(own)
        total += max(0, last[0] - before[0], last[1] - before[1])
        return total

    return count


def operation_counter(path: Path) -> Callable[[], int]:
    """Counts the reads and writes of the block device under `path`. With no such device it is 0."""
    device = path.stat().st_dev
    statistics = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat")

    def count() -> int:
        try:
            fields = statistics.read_text().split()
        except OSError:
            return 0
        return int(fields[0]) + int(fields[4])

    return count


def _bytes_moved(interfaces: Collection[str]) -> tuple[int, int]:
    received = sent = 0
    with suppress(OSError):
        for line in Path("/proc/self/net/dev").read_text().splitlines()[2:]:
            name, _, figures = (part.strip() for part in line.rpartition(":"))
            if name in interfaces or (not interfaces and name != "lo"):
                fields = figures.split()
                received, sent = received + int(fields[0]), sent + int(fields[8])
    return received, sent


def _interface_addresses() -> list[tuple[str, str]]:
    found = []
    with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        for _, name in socket.if_nameindex():
            with suppress(OSError):  # It has no IPv4 address.
                answer = fcntl.ioctl(
                    sock, _SIOCGIFADDR, _INTERFACE_REQUEST.pack(name.encode(), b"")
                )
                found.append((name, socket.inet_ntoa(_INTERFACE_REQUEST.unpack(answer)[1])))
    with suppress(OSError):
        for line in Path("/proc/self/net/if_inet6").read_text().splitlines():
            address, *_, name = line.split()
            found.append((name, str(ipaddress.IPv6Address(int(address, 16)))))
    return found
