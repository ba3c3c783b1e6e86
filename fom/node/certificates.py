"""Tracks which certificates are in use, so that exactly those are warned of before they expire."""

from collections.abc import Collection, Iterable, Mapping

from fom.base.identity import Identity, Role
from fom.protocol.messages import CertificateUse, Inspection
from fom.rpc.connection import Connection

DAY = 86400
EXPIRY_WARNING = 30 * DAY
# A holder whose certificate has expired cannot connect, so it is remembered for this long.
EXPIRED_KEPT_SECONDS = 7 * DAY
MAX_EXPIRED = 1000
MAX_WARNINGS = 20


class CertificateTracker:
    """The certificates that this node's callers show."""

    def __init__(self) -> None:
        self._open: dict[Connection, None] = {}
        self._expired: dict[CertificateUse, None] = {}

    def opened(self, connection: Connection) -> None:
        self._open[connection] = None
        use = use_of(connection.peer, connection.remote_host)
        self._expired = {old: None for old in self._expired if not _replaces(use, old)}

    def closed(self, connection: Connection, now: float) -> None:
        self._open.pop(connection, None)
        if connection.peer.expires <= now + 1 and len(self._expired) < MAX_EXPIRED:
            self._expired[use_of(connection.peer, connection.remote_host)] = None

    def in_use(
        self, own: CertificateUse, revoked: Collection[int], reporting: Collection[str], now: float
    ) -> tuple[CertificateUse, ...]:
        """Leave out the nodes that are `reporting` their own: a link to one outlives a renewal."""
        shown = [use_of(each.peer, each.remote_host) for each in self._open]
        shown += [use for use in self._expired if now < use.expires + EXPIRED_KEPT_SECONDS]
        others = (use for use in shown if use.role is not Role.NODE or use.name not in reporting)
        return _latest(use for use in (own, *others) if use.serial not in revoked)


def use_of(identity: Identity, host: str) -> CertificateUse:
    return CertificateUse(identity.role, identity.name, identity.serial, host, identity.expires)


def expiry_warnings(answers: Mapping[str, Inspection], now: float) -> list[str]:
    """One line for each certificate, however many hosts use it."""
    hosts: dict[tuple[float, str, int], list[str]] = {}
    for use in _latest(use for answer in answers.values() for use in answer.certificates):
        if use.expires - now < EXPIRY_WARNING:
            hosts.setdefault((use.expires, use.holder, use.serial), []).append(use.host)
    lines = [
        f"the certificate of {holder} ({serial:x}) on {_some_of(sorted(where))} "
        f"{_when(expires - now)}; run `goldrush credential renew`"
        for (expires, holder, serial), where in sorted(hosts.items())
    ]
    if len(lines) > MAX_WARNINGS:
        lines[MAX_WARNINGS:] = [f"{len(lines) - MAX_WARNINGS} more certificates expire soon"]
    return lines


def _replaces(new: CertificateUse, old: CertificateUse) -> bool:
    return (new.role, new.name, new.host) == (old.role, old.name, old.host)


def _latest(uses: Iterable[CertificateUse]) -> tuple[CertificateUse, ...]:
    """A renewal keeps the serial number, so on one host the later date replaces the earlier."""
    by_date = sorted(uses, key=lambda use: use.expires)
    return tuple({(use.holder, use.serial, use.host): use for use in by_date}.values())


def _some_of(hosts: list[str]) -> str:
    return ", ".join(hosts[:5]) + (f" and {len(hosts) - 5} more" if len(hosts) > 5 else "")


def _when(seconds_left: float) -> str:
    if seconds_left <= 0:
        return "has expired"
    for unit, size in (("day", DAY), ("hour", 3600)):
        if count := int(seconds_left // size):
            return f"expires in {count} {unit}{'s' if count > 1 else ''}"
    return "expires within an hour"
