"""Whether the config's nodes answer from here, and what their clocks say."""

import enum
from dataclasses import dataclass, field

import trio

from fom.config import Config, Member
from fom.machine import Machine
from fom.machine.network import Address
from fom.protocol.messages import DIRECTORY, GetMembers, GetTime, Ping
from fom.rpc.dialer import Dialer
from fom.rpc.message import ConnectionLost, Refused
from goldrush.doctor.findings import Diagnosis, ok, problem, warning
from goldrush.doctor.node import runs_etcd

CHECK = "network"
ANSWER_SECONDS = 3.0
MOST_OFFSET = 1.0


class Reachability(enum.Enum):
    NONE = enum.auto()
    REFUSAL = enum.auto()
    WELCOME = enum.auto()


@dataclass
class Visit:
    answer: Reachability = Reachability.NONE
    findings: list[Diagnosis] = field(default_factory=list)
    members: tuple[Member, ...] = ()  # the cluster's, from a node that has a master


async def visit_nodes(machine: Machine, config: Config, *, as_node: bool) -> dict[str, Visit]:
    """Contact all nodes at once. Their etcd is tried only if this machine is a node."""
    visits = {member.name: Visit() for member in config.members}

    async def visit(member: Member) -> None:
        visits[member.name] = found = await _visit(machine, config, dialer, member)
        if as_node and found.answer is Reachability.WELCOME and runs_etcd(config, member):
            for address in (member.etcd_client, member.etcd_peer):
                found.findings += await _knock(machine, member, address)

    async with trio.open_nursery() as connections:
        dialer = Dialer(machine, connections)
        async with trio.open_nursery() as nursery:
            for member in config.members:
                nursery.start_soon(visit, member)
        connections.cancel_scope.cancel()
    return visits


async def _visit(machine: Machine, config: Config, dialer: Dialer, member: Member) -> Visit:
    who, clock = f"{member.name} at {member.address}", machine.clock
    check_network = (
        f"check its address, its cable, and that firewalls allow TCP port {member.address.port}"
    )
    try:
        with trio.fail_after(ANSWER_SECONDS):
            connection = await dialer.dial(member.address, DIRECTORY, node=member.name)
            has_master = await connection.call(Ping())
            before = clock.wall_ns()
            theirs = await connection.call(GetTime())
            after = clock.wall_ns()
            members = await connection.call(GetMembers()) if has_master else ()
    except Refused as error:
        text, _, fix = str(error).partition("; ")
        fix = fix or "use a bundle of this cluster that has not been revoked"
        return Visit(Reachability.REFUSAL, [problem(CHECK, f"{who}: {text}", fix)])
    except ConnectionLost as error:
        start = f"run `systemctl enable --now goldrush@{member.name}` there"
        fix = start if error.refused else check_network
        return Visit(Reachability.NONE, [problem(CHECK, f"{who} does not answer: {error}", fix)])
    except trio.TooSlowError:
        return Visit(
            Reachability.NONE,
            [problem(CHECK, f"{who} is silent for {ANSWER_SECONDS:g} s", check_network)],
        )
    trip = (after - before) / 1e9
    if not has_master:
        fix = "start most of the voters, and run `goldrush doctor` on each"
        link = problem(CHECK, f"{who} answers, but is in touch with no master", fix)
    elif trip > config.timings.failure / 2:
        text = f"{who} takes {trip * 1000:.0f} ms to answer, so it may be taken for lost"
        link = warning(CHECK, text, "lighten its load, or raise `failure` in [timings]")
    else:
        link = ok(CHECK, f"{who} answers in {trip * 1000:.1f} ms")
    clocks = compare_clocks(member.name, before, theirs, after)
    return Visit(Reachability.WELCOME, [link, clocks], members)


def compare_clocks(name: str, before_ns: int, theirs_ns: int, after_ns: int) -> Diagnosis:
    """Estimate the skew: how far the node's reading lies outside our two readings around it."""
    offset = (theirs_ns - min(max(theirs_ns, before_ns), after_ns)) / 1e9
    if abs(offset) <= MOST_OFFSET:
        return ok("clock", f"{name} agrees with this machine to within {MOST_OFFSET:g} s")
    return warning(
        "clock",
        f"{name} is {abs(offset):.1f} s {'ahead of' if offset > 0 else 'behind'} this machine, "
        "so the times of files and events will be off",
        "run an NTP client on both, such as systemd-timesyncd or chrony",
    )


async def _knock(machine: Machine, member: Member, address: Address) -> list[Diagnosis]:
    try:
        with trio.fail_after(ANSWER_SECONDS):
            (await machine.network.connect(address)).close()
    except (OSError, trio.TooSlowError):
        fix = f"let the nodes reach TCP port {address.port}, and read that node's log"
        return [problem(CHECK, f"the etcd of {member.name} does not answer at {address}", fix)]
    return []
