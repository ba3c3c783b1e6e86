"""Lets a voter that has no etcd data tell a new cluster from one that it has forgotten.

Founding a cluster gives a member the same identity as the last time, but without the votes and log
entries that it then acknowledged. So a voter founds a cluster only when most voters say that they
have no data either.
"""

import logging
import ssl
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import partial

import msgspec
import trio

from fom.base.backoff import Backoff
from fom.base.credential import Credential
from fom.config import Member
from fom.machine.network import Address
from fom.store.etcd import cluster
from fom.store.etcd.http import Http
from fom.store.etcd.messages import Peer

log = logging.getLogger(__name__)

FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 0.05, 1.0
WARN_AFTER_SECONDS = 5.0
MAX_CALLERS = 32


async def is_new_cluster(
    http: Http, credential: Credential, me: Member, voters: Sequence[Member], listen: Address
) -> bool:
    """Wait until most voters have no data (True), or one has been part of a quorum (False)."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.verify_mode = ssl.CERT_REQUIRED
    context.load_verify_locations(credential.ca)
    context.load_cert_chain(credential.certificate, credential.key, "")
    answer = partial(_say_no_data, context, me, trio.CapacityLimiter(MAX_CALLERS))
    with ExitStack() as sockets:
        host = None if listen.host == "0.0.0.0" else listen.host  # to etcd, that is IPv6 too
        listeners = await trio.open_tcp_listeners(listen.port, host=host)
        for listener in listeners:
            sockets.enter_context(listener.socket)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(trio.serve_listeners, answer, listeners)
            nursery.start_soon(_warn_if_slow)
            is_new = await _poll(http, me, voters)
            nursery.cancel_scope.cancel()
    return is_new


async def _poll(http: Http, me: Member, voters: Sequence[Member]) -> bool:
    backoff = Backoff(FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS, factor=1.2)
    while True:
        answers = await cluster.probe(http, (each for each in voters if each != me))
        if any(peer.client_urls for peers in answers for peer in peers):
            return False
        # An etcd lists nobody until it has replayed its log, so that answer says nothing.
        if 2 * (1 + sum(bool(peers) for peers in answers)) > len(voters):
            return True
        await trio.sleep(backoff.next_pause())


async def _say_no_data(
    context: ssl.SSLContext, me: Member, callers: trio.CapacityLimiter, stream: trio.SocketStream
) -> None:
    """Answer `cluster.probe` as an etcd does that has yet to reach its first quorum."""
    body = msgspec.json.encode([Peer([cluster.url(me.etcd_peer)])])
    head = b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: %d\r\n\r\n" % len(body)
    secure = trio.SSLStream(stream, context, server_side=True, https_compatible=True)
    with suppress(trio.BrokenResourceError), trio.move_on_after(cluster.PROBE_TIMEOUT):
        async with callers:
            if (await secure.receive_some()).startswith(b"GET /members "):
                await secure.send_all(head + body)


async def _warn_if_slow() -> None:
    await trio.sleep(WARN_AFTER_SECONDS)
    log.warning(
        "this node's etcd member has no data, and waits; start most of the voters, or if they "
        "are lost, run `goldrush cluster recover`"
    )
