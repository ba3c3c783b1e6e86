"""Decides from all nodes' heartbeats which hosts are sick. There is no I/O here."""

from collections.abc import Callable, Collection, Mapping, Sequence
from statistics import median_high

from fom.base.timings import Timings
from fom.model.events import Cause
from fom.model.records import Sickness
from fom.model.service import Service
from fom.protocol.health import Suspicion, Vitals
from fom.protocol.messages import Beat

NEIGHBOURS = 2  # A node probes this many on each side of it in the list of members.
DISK_FAR_WORSE = 4  # Its typical time against its peers' worst.
# A disk that completes this many operations a second is busy, and not sick, unless a write hangs.
BUSY_DISK_OPERATIONS = 50
HUNG_DISK_TIMEOUTS = 4


def neighbours(members: Sequence[str], node: str) -> list[str]:
    """The nodes that probe `node`, which are also those that it probes."""
    if node not in members:
        return []
    place = members.index(node)
    near = (members[(place + step) % len(members)] for step in range(-NEIGHBOURS, NEIGHBOURS + 1))
    return [name for name in dict.fromkeys(near) if name != node]


def diagnose(
    members: Sequence[str],
    beats: Mapping[str, Beat],
    services: Callable[[], Collection[Service]],
    timings: Timings,
) -> dict[str, Sickness]:
    """The sick nodes, with the reason for each. `beats` are those heard, and this node's own.

    If a majority looks sick, the cause is load or the network as a whole, and nobody is named.
    """
    vitals = {name: beat.vitals for name, beat in beats.items() if beat.vitals is not None}
    findings = {
        observer: {each.node: each for each in beat.suspicions} for observer, beat in beats.items()
    }
    sick = {}
    for node in members:
        observers = [name for name in neighbours(members, node) if name in vitals]
        accusers = {name: findings[name][node] for name in observers if node in findings[name]}
        if observers_agree(len(accusers), len(observers)):
            sick[node] = _slow_link(accusers)
        elif node in vitals and (diagnosis := _slow_disk(node, vitals, services, timings)):
            sick[node] = diagnosis
    sick = sick or _bad_pair(beats, findings, services)
    # Suspicions outlast their node by a while, and one that has died must not hide another.
    heard = sum(node in beats for node in sick)
    return sick if is_minority(heard, len(members)) else {}


def observers_agree(accusers: int, observers: int) -> bool:
    """One observer is never enough, because its own link may be the bad one."""
    return accusers >= 2 and 2 * accusers > observers


def is_minority(count: int, members: int) -> bool:
    return 2 * count < members


def _slow_link(accusers: Mapping[str, Suspicion]) -> Sickness:
    own = min(each.milliseconds for each in accusers.values())
    peers = max(each.peers_milliseconds for each in accusers.values())
    stalled = min(each.stalled_ms for each in accusers.values()) / 1000
    what = "get no answer although its heartbeats arrive" if stalled else f"take {own:,} ms"
    text = (
        f"probes from {' and '.join(sorted(accusers))} {what}, "
        f"while those of other nodes take {max(peers, 1)} ms"
    )
    return Sickness(Cause.SILENCE, text, stalled)


def _slow_disk(
    node: str,
    vitals: Mapping[str, Vitals],
    services: Callable[[], Collection[Service]],
    timings: Timings,
) -> Sickness | None:
    """It is compared with the nodes that store the same volumes too, as they do the same work."""
    own = vitals[node]
    others = {name: each.worst_disk_ms for name, each in vitals.items() if name != node}
    is_hung = own.disk_ms >= 1000 * HUNG_DISK_TIMEOUTS * timings.failure
    is_busy = own.disk_operations >= BUSY_DISK_OPERATIONS and not is_hung
    if own.disk_ms < 1000 * timings.failure / 8 or is_busy or not others:
        return None
    partners = {name for each in services() if node in each.plexes for name in each.plexes}
    peers = max([median_high(others.values()), *(others.get(name, 0) for name in partners)])
    if own.disk_ms < DISK_FAR_WORSE * peers:
        return None
    text = (
        f"a small synced write to its disk takes {'over ' * is_hung}{own.disk_ms:,} ms, "
        f"against at most {max(peers, 1)} ms on other nodes"
    )
    return Sickness(Cause.DISK, text)


def _bad_pair(
    beats: Mapping[str, Beat],
    findings: Mapping[str, Mapping[str, Suspicion]],
    services: Callable[[], Collection[Service]],
) -> dict[str, Sickness]:
    """A primary and its mirror suspect each other, and nobody else finds fault with either.

    Then only the path between the two is bad. Replacing the mirror cures that with no failover.
    """
    pairs = [(a, b) for a in findings for b in findings[a] if a in findings.get(b, ())]
    for primary, mirror in sorted(pairs):
        others = (name for name in beats if name not in (primary, mirror))
        doubted = {node for name in others for node in (*findings[name], *beats[name].doubts)}
        if doubted.isdisjoint((primary, mirror)) and any(
            each.primary == primary and mirror in each.plexes for each in services()
        ):
            found = findings[primary][mirror]
            text = (
                f"probes between it and {primary} take {found.milliseconds:,} ms, "
                f"while those of other nodes take {max(found.peers_milliseconds, 1)} ms"
            )
            return {mirror: Sickness(Cause.SILENCE, text)}
    return {}
