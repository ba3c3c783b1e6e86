"""Lays out a new cluster: names its nodes, picks the voters, and says what it cannot survive."""

from collections import Counter
from collections.abc import Mapping, Sequence

import msgspec

from fom.base.errors import UserError
from fom.config.model import DEFAULT_PORT, Member
from fom.config.values import is_ip, parse_address, parse_name

MAX_VOTERS = 5


def parse_host(text: str, number: int) -> Member:
    """Read `[NAME=]HOST[:PORT]`. With no name it is the host's, or `n1`, `n2`... for an IP."""
    name, named, rest = text.rpartition("=")
    address = parse_address(rest, DEFAULT_PORT)
    if not named:
        name = f"n{number}" if is_ip(address.host) else address.host.partition(".")[0]
    return Member(parse_name(name), address)


def lay_out(
    servers: Sequence[str], witnesses: Sequence[str], zones: Mapping[str, str]
) -> tuple[Member, ...]:
    members = [parse_host(text, n) for n, text in enumerate([*servers, *witnesses], start=1)]
    names = [member.name for member in members]
    for name in zones:
        if name not in names:
            raise UserError(f"a zone is given for {name!r}, but the nodes are {', '.join(names)}")
    return with_voters(
        [
            msgspec.structs.replace(each, witness=n >= len(servers), zone=zones.get(each.name, ""))
            for n, each in enumerate(members)
        ]
    )


def with_voters(members: Sequence[Member]) -> tuple[Member, ...]:
    """Choose an odd number of voters, since an even number survives no more failures.

    Witnesses are chosen first, and the rest are spread over the zones.
    """
    wanted = min(MAX_VOTERS, len(members) - 1 + len(members) % 2)
    voters: list[Member] = []
    rest = list(members)
    while len(voters) < wanted:
        taken = Counter(voter.zone for voter in voters)
        rest.sort(key=lambda member: (not member.witness, taken[member.zone]))
        voters.append(rest.pop(0))
    return tuple(msgspec.structs.replace(each, voter=each in voters) for each in members)


def weaknesses(members: Sequence[Member], *, own_etcd: bool) -> list[str]:
    """Describe each single loss that this layout would not fail over from, one to a line."""
    found = []
    servers = [member for member in members if not member.witness]
    voters = [member for member in members if member.voter] if own_etcd else []
    if len(servers) == 1:
        found.append(
            f"only {servers[0].name} stores data, so volumes have one copy and cannot fail over; "
            "add a second server"
        )
    if own_etcd and len(voters) < 3:
        found.append(
            f"nothing fails over if {voters[0].name} is lost, since a majority needs three "
            "voters; add machines, of which one can be a small --witness"
        )
    for host, count in Counter(member.address.host for member in members).items():
        if count > 1:
            found.append(f"{count} nodes share {host} and fail together; use a machine for each")
    if len(servers) > 1 and servers[0].zone and len({each.zone for each in servers}) == 1:
        found.append(f"zone {servers[0].zone} holds every server; put one in another zone")
    for zone, count in Counter(voter.zone for voter in voters).items():
        if zone and len(voters) >= 3 and 2 * count >= len(voters):
            found.append(
                f"nothing fails over if zone {zone} is lost, since it holds {count} of the "
                f"{len(voters)} voters; spread them over three zones, a --witness in the third"
            )
    return found
