"""Asks and changes who etcd's members are, and which of them leads."""

from collections.abc import Iterable, Sequence
from contextlib import suppress

import trio

from fom.config import Member
from fom.config.load import parse_endpoint
from fom.machine.network import Address
from fom.store.etcd.gateway import Gateway
from fom.store.etcd.http import Http, NoAnswer, Rejected
from fom.store.etcd.messages import (
    AddMember,
    EtcdReply,
    ListedMember,
    MembersReply,
    MoveLeader,
    OneMember,
    Peer,
    Range,
    Sent,
    StatusReply,
)
from fom.store.interface import StoreUnavailable

# etcd changes its members only when those that stay have been connected for five seconds.
CHANGE_TIMEOUT = 12.0
PROBE_TIMEOUT = 1.0


def url(address: Address) -> str:
    return f"https://{address}"


def is_of(peer: Peer, member: Member) -> bool:
    return url(member.etcd_peer) in peer.peer_urls


async def listed(gateway: Gateway) -> list[ListedMember]:
    """List the members, up to date.

    etcd 3.4 answers from one member's memory, so that member must first complete a quorum read.
    """
    while True:
        read = await gateway.call("/v3/kv/range", Range(b"/goldrush/"), EtcdReply)
        reply = await gateway.call("/v3/cluster/member/list", Sent(), MembersReply)
        if reply.header.member_id == read.header.member_id:
            return reply.members


async def learn_endpoints(gateway: Gateway) -> None:
    """Keep up with members that were added or removed since the config was written."""
    now = [parse_endpoint(each) for peer in await listed(gateway) for each in peer.client_urls]
    if now:
        gateway.endpoints = sorted(now, key=lambda each: each not in gateway.endpoints[:1])


async def probe(http: Http, members: Iterable[Member]) -> list[list[Peer]]:
    """Return each node's own list of the members. etcd answers this even without a quorum."""
    answers: list[list[Peer]] = []

    async def ask(member: Member) -> None:
        with suppress(NoAnswer, Rejected), trio.move_on_after(PROBE_TIMEOUT):
            answers.append(await http.call(member.etcd_peer, "/members", None, list[Peer]))

    async with trio.open_nursery() as nursery:
        for member in members:
            nursery.start_soon(ask, member)
    return answers


async def add(gateway: Gateway, member: Member) -> None:
    """Add a member as a learner, which counts towards no quorum until it is promoted."""
    await _change(gateway, member, "add")


async def promote(gateway: Gateway, member: Member) -> None:
    await _change(gateway, member, "promote")


async def remove(gateway: Gateway, member: Member) -> None:
    await _change(gateway, member, "remove")


async def leader(gateway: Gateway, members: Sequence[Member]) -> Member:
    status = await gateway.call("/v3/maintenance/status", Sent(), StatusReply)
    for peer in await listed(gateway):
        for member in members:
            if peer.id == status.leader and is_of(peer, member):
                return member
    raise StoreUnavailable("etcd has no leader among these nodes")


async def move_leader(gateway: Gateway, members: Sequence[Member], target: Member) -> None:
    cause = f"{target.name} is not one of its members"
    with trio.move_on_after(CHANGE_TIMEOUT):
        for peer in [peer for peer in await listed(gateway) if is_of(peer, target)]:
            cause = f"{target.name} does not answer"
            while (now := await leader(gateway, members)) != target:
                path = "/v3/maintenance/transfer-leadership"
                with suppress(NoAnswer, Rejected), trio.move_on_after(gateway.timeout):
                    await gateway.http.call(now.etcd_client, path, MoveLeader(peer.id), EtcdReply)
                await trio.sleep(0.05)
            return
    raise StoreUnavailable(f"etcd's leader was not moved: {cause}")


async def _change(gateway: Gateway, member: Member, verb: str) -> None:
    """Repeat a request until the list shows the change, so a lost or repeated one does no harm."""
    cause = "it did not answer"
    with trio.move_on_after(CHANGE_TIMEOUT):
        while True:
            try:
                peer = next((p for p in await listed(gateway) if is_of(p, member)), None)
                request = _request(verb, member, peer)
                if request is None:
                    return
                await gateway.call(f"/v3/cluster/member/{verb}", request, EtcdReply)
            except (Rejected, StoreUnavailable) as error:
                cause = str(error)
                await trio.sleep(0.1)
    raise StoreUnavailable(f"etcd would not {verb} the member of {member.name}: {cause}")


def _request(verb: str, member: Member, peer: ListedMember | None) -> Sent | None:
    """What is still to be asked, given how the member is listed."""
    if verb == "add":
        return AddMember([url(member.etcd_peer)], True) if peer is None else None
    if peer is None or (verb == "promote" and not peer.is_learner):
        return None
    return OneMember(peer.id)
