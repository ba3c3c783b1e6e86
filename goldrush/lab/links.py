"""Makes a host's network link half work, in a lab with cables.

Faults of different kinds add up, and a second fault of one kind replaces the first. Packets are
dropped where they arrive (at the host, or at its port on the switch), so that the sender sees no
error and must find out by a timeout, as on a real cable.
"""

import enum
import shutil
import time
from collections.abc import Callable
from pathlib import Path

from fom.base.errors import UserError
from goldrush.lab import network, programs
from goldrush.lab.layout import Lab

_START_TIMEOUT = 10.0
_LINUX_GSO_SEGMENTS = 65535
_PURPOSE = "change the lab's network"


class Direction(enum.Flag):
    """As the host sees it."""

    IN = enum.auto()
    OUT = enum.auto()
    BOTH = IN | OUT


def lose(lab: Lab, host: str, percent: float, direction: Direction = Direction.BOTH) -> None:
    """Drop this share of the packets, at random."""
    rule = f"numgen random mod 10000 <= {round(percent * 100) - 1}"
    _drop(lab, host, "loss", rule, direction)


def black_hole(lab: Lab, host: str, mtu: int, direction: Direction = Direction.BOTH) -> None:
    """Drop IP packets of more than `mtu` bytes, and send no ICMP error about them."""
    _drop(lab, host, "mtu", f"ip length > {mtu}", direction)


def partition(lab: Lab, host: str, peer: str, direction: Direction = Direction.BOTH) -> None:
    """Drop the packets between two hosts. Both still reach all the others."""
    _require_cables(lab)
    if host == peer:
        raise UserError(f"both hosts are {host}; name two different ones")
    address = network.addresses(lab)[peer]
    _drop(lab, host, f"peer_{address}", f"ip {{remote}} {address}", direction)


def throttle(lab: Lab, host: str, bits: int, direction: Direction = Direction.BOTH) -> None:
    """Limit the link to this many bits a second, with a queue of about 50 ms."""
    _require_cables(lab)
    programs.require("tc")
    _unthrottle(lab, host)
    burst = str(max(4096, bits // 8 // 100))  # bytes: a few packets, or 10 ms at this rate
    for where, device in _senders(host, direction):
        limit = ["tbf", "rate", f"{bits}bit", "burst", burst, "latency", "50ms"]
        _run(lab, where, "tc", "qdisc", "add", "dev", device, "root", *limit)


def delay(lab: Lab, host: str, seconds: float, direction: Direction = Direction.BOTH) -> None:
    """Hold each packet back for this long. In both directions, a round trip takes twice that.

    Not every kernel has netem, so the link is routed through vde's wirefilter:
    host's port - a bridge of its own - tap - vde_switch - wirefilter - tap - the lab's bridge.
    """
    _require_cables(lab)
    programs.require("vde_switch", "wirefilter")
    _undelay(lab, host)
    bridge, near, far = _delay_devices(host)
    job, sockets = _delay_job(host), _sockets(lab, host)
    entering = network.entering(lab, network.SWITCH)
    milliseconds = {each: seconds * 1000 * (each in direction) for each in Direction}
    delays = ["-d", f"LR{milliseconds[Direction.OUT]}", "-d", f"RL{milliseconds[Direction.IN]}"]
    try:
        _switch(
            lab,
            f"link add name {bridge} up type bridge",
            *(f"tuntap add dev {tap} mode tap" for tap in (near, far)),
            f"link set dev {near} master {bridge} up",
            f"link set dev {far} master {network.BRIDGE} up",
        )
        programs.start(lab, job, [*entering, "vde_switch", "--hub", "--tap", near, "-s", sockets])
        _wait(lab, job, lambda: (sockets / "ctl").exists() and _has_carrier(lab, near))
        programs.start(lab, job, [*entering, "wirefilter", "-v", f"{sockets}:tap://{far}", *delays])
        _wait(lab, job, lambda: _has_carrier(lab, far))
        _switch(lab, f"link set dev {network.port(host)} master {bridge}")
    except BaseException:
        _undelay(lab, host)
        raise


def heal(lab: Lab, host: str) -> None:
    """Undo every fault of this module on a host's link."""
    _undelay(lab, host)
    if shutil.which("tc"):
        _unthrottle(lab, host)
    if shutil.which("nft"):
        for where, device in _receivers(host, Direction.BOTH):
            for table in _run(lab, where, "nft", "list", "tables").splitlines():
                if table.startswith(f"table netdev {device}/"):
                    _run(lab, where, "nft", f"delete {table}")
    _limit_segments(lab, host, _LINUX_GSO_SEGMENTS)


def remove_sockets(lab: Lab) -> None:
    for path in _sockets(lab, "*").parent.glob(_sockets(lab, "*").name):
        shutil.rmtree(path, ignore_errors=True)


def _drop(lab: Lab, host: str, kind: str, rule: str, direction: Direction) -> None:
    _require_cables(lab)
    programs.require("nft")
    # Otherwise a veth would pass up to 64 KiB as one packet, and the rule would judge that.
    _limit_segments(lab, host, 1)
    for where, device in _receivers(host, Direction.BOTH):
        table = f"netdev {device}/{kind}"
        script = f"add table {table}; delete table {table};"  # adding first makes deleting safe
        if (where, device) in _receivers(host, direction):
            hook = f'type filter hook ingress device "{device}" priority 0;'
            match = rule.format(remote="saddr" if where == host else "daddr")
            script += (
                f"add table {table}; add chain {table} arriving {{ {hook} }};"
                f"add rule {table} arriving meta protocol ip {match} drop"
            )
        _run(lab, where, "nft", script)


def _senders(host: str, direction: Direction) -> list[tuple[str, str]]:
    """Return the namespace and the device from which each direction's packets enter the link."""
    ends = {Direction.IN: (network.SWITCH, network.port(host)), Direction.OUT: (host, "eth0")}
    return [ends[each] for each in direction]


def _receivers(host: str, direction: Direction) -> list[tuple[str, str]]:
    return [end for each in direction for end in _senders(host, ~each)]


def _limit_segments(lab: Lab, host: str, count: int) -> None:
    for where, device in _senders(host, Direction.BOTH):
        network.ip(lab, where, [f"link set dev {device} gso_max_segs {count}"])


def _unthrottle(lab: Lab, host: str) -> None:
    for where, device in _senders(host, Direction.BOTH):
        if "tbf" in _run(lab, where, "tc", "qdisc", "show", "dev", device):
            _run(lab, where, "tc", "qdisc", "delete", "dev", device, "root")


def _undelay(lab: Lab, host: str) -> None:
    if made := network.devices(lab).keys() & set(_delay_devices(host)):
        _switch(lab, f"link set dev {network.port(host)} master {network.BRIDGE}")
        programs.end(lab, _delay_job(host))
        _switch(lab, *(f"link delete dev {device}" for device in made))
        shutil.rmtree(_sockets(lab, host), ignore_errors=True)


def _delay_devices(host: str) -> list[str]:
    return [f"{prefix}-{host}"[:15] for prefix in ("br", "near", "far")]


def _delay_job(host: str) -> str:
    return f"{host}.delay"


def _sockets(lab: Lab, host: str) -> Path:
    """Not in the lab's directory, whose path may be too long for a socket's address."""
    return Path(f"/run/goldrush-lab-{lab.id}-{host}")


def _has_carrier(lab: Lab, device: str) -> bool:
    return "LOWER_UP" in network.devices(lab)[device]


def _wait(lab: Lab, job: str, is_ready: Callable[[], bool]) -> None:
    deadline = time.monotonic() + _START_TIMEOUT
    while not is_ready():
        if time.monotonic() > deadline:
            raise UserError(f"the delay did not start; see {lab.log(job)}")
        time.sleep(0.01)


def _require_cables(lab: Lab) -> None:
    if not lab.cables:
        raise UserError("a plain lab has no links; make one with `goldrush lab up --cables`")


def _switch(lab: Lab, *commands: str) -> None:
    network.ip(lab, network.SWITCH, commands)


def _run(lab: Lab, where: str, *words: str) -> str:
    return programs.run(_PURPOSE, *network.entering(lab, where), *words)
