import dataclasses
import socket
import ssl
import time
from contextlib import ExitStack, closing, suppress

import pytest
import trio

from fom.base.errors import UserError
from fom.base.identity import Role
from fom.machine.linux.machine import real_machine
from fom.machine.network import Address
from fom.rpc import connection_table, frames
from fom.rpc.connection import MAX_BACKLOG
from fom.rpc.frames import CALL, HEADER, MAX_BODY, MAX_DATA, REPLY
from fom.rpc.handshake import MAGIC, PREFIX, VERSION, HandshakeResult, Hello
from fom.rpc.message import ConnectionLost, Refused
from fom.rpc.server import HANDSHAKE_SECONDS, MAX_UNAUTHENTICATED, RpcServer
from tests.fom.rpc.echo import ADMIN_ONLY, ECHO, Blob, Echo, Echoer, Note, Pull

both_ways = pytest.mark.parametrize("encrypt", [True, False], ids=["tls", "clear"])


def frame(body, kind=CALL):
    return HEADER.pack(kind, 1, len(body), 0) + body


def message(body):
    return PREFIX.pack(MAGIC, len(body)) + body


async def send_all(stream, content):
    with suppress(ConnectionError):
        while content := content[stream.send((content,)) :]:
            await stream.wait_writable()


async def rest_of(sock):
    heard = b""
    with suppress(ConnectionError):
        while piece := await sock.recv(4096):
            heard += piece
    return heard


@both_ways
async def test_each_end_learns_who_the_other_is(site, office, encrypt):
    await site.start(encrypt=encrypt)
    credential = office.issue("a", services=frozenset({"home"}), read_only=True)
    connection = await site.dialer(credential, encrypt=encrypt).dial(site.address, ECHO, node="n1")
    peer = site.accepted[0].connection.peer
    assert (connection.peer.name, connection.peer.role) == ("n1", Role.NODE)
    assert (peer.name, peer.role, peer.services, peer.read_only) == (
        "a",
        Role.MOUNT,
        {"home"},
        True,
    )


@pytest.mark.parametrize("server", [True, False])
@pytest.mark.parametrize("client", [True, False])
async def test_the_wire_is_clear_only_if_both_ends_say_so(site, nursery, server, client):
    wire = bytearray()

    async def copy(source, sink):
        async for piece in source:
            wire.extend(piece)
            await sink.send_all(piece)

    async def tap(near):
        async with await trio.open_tcp_stream(*site.address) as far, trio.open_nursery() as pumps:
            pumps.start_soon(copy, near, far)
            pumps.start_soon(copy, far, near)

    await site.start(encrypt=server)
    (listener,) = await trio.open_tcp_listeners(0, host="127.0.0.1")
    nursery.start_soon(trio.serve_listeners, tap, [listener])
    tapped = Address(*listener.socket.getsockname())
    await (await site.dialer(encrypt=client).dial(tapped, ECHO)).call(Echo("a secret"))
    assert wire.count(b"a secret") == (0 if server or client else 2)


@both_ways
async def test_a_peer_with_no_credential_gets_nothing(site, encrypt):
    await site.start(encrypt=encrypt)
    context = ssl.create_default_context(cafile=site.office.folder / "ca.crt")
    context.check_hostname = False
    hello = message(frames.encode(Hello(VERSION, ECHO.name, encrypt=False)))
    with site.plain() as sock:
        await sock.send(hello)
        tls = trio.SSLStream(trio.SocketStream(sock), context)
        with pytest.raises(trio.BrokenResourceError):
            await tls.send_all(hello)
            await tls.receive_some()
    with site.plain() as sock:
        await sock.send(hello + hello + frame(frames.encode(Echo("skipping TLS"))))
        assert b"skipping" not in await rest_of(sock)
    assert site.accepted == []


@both_ways
async def test_another_clusters_or_an_expired_credential_is_refused(site, office, encrypt):
    await site.start(encrypt=encrypt)
    for credential, cause in (
        (office.foreign("a", Role.ADMIN), "unknown ca"),
        (office.issue("b", seconds=-60), "certificate expired"),
    ):
        with pytest.raises(Refused, match=cause):
            await site.dialer(credential, encrypt=encrypt).dial(site.address, ECHO)
    assert site.accepted == []


@pytest.mark.parametrize(
    "issue",
    [
        lambda office: office.foreign("n1", Role.NODE),
        lambda office: office.issue("n1", Role.NODE, seconds=-60),
        lambda office: office.issue("n1", Role.MOUNT),
        lambda office: office.issue("n2", Role.NODE),
    ],
    ids=["foreign", "expired", "not a node", "another node"],
)
async def test_a_dialer_trusts_only_the_node_that_it_wanted(site, office, issue):
    await site.start(issue(office))
    with pytest.raises(Refused, match="cannot trust n1"):
        await site.dialer().dial(site.address, ECHO, node="n1")
    assert site.accepted == []


async def test_an_endpoint_takes_only_its_roles(site, office):
    await site.start()
    for role in (Role.MOUNT, Role.NODE):
        with pytest.raises(Refused, match="may not use administration"):
            await site.dialer(office.issue("x", role)).dial(site.address, ADMIN_ONLY)
    assert site.accepted == []
    await site.dialer(office.issue("x", Role.ADMIN)).dial(site.address, ADMIN_ONLY)


async def test_revoking_ends_one_credentials_connections_and_refuses_more(site):
    await site.start()
    dialer, handler = site.dialer(site.office.issue("leaver")), Echoer()
    await dialer.dial(site.address, ECHO, handler)
    bystander = await site.dial()
    site.server.revoke(frozenset({site.accepted[0].connection.peer.serial}))
    await handler.ended.wait()
    with pytest.raises(Refused, match="revoked"):
        await dialer.dial(site.address, ECHO)
    assert await bystander.call(Echo("fine")) == "fine"


async def test_a_dialer_leaves_a_revoked_node(site):
    await site.start()
    dialer = site.dialer()
    connection = await dialer.dial(site.address, ECHO)
    dialer.revoke(frozenset({connection.peer.serial}))
    assert not connection.is_open
    with pytest.raises(Refused, match="revoked"):
        await dialer.dial(site.address, ECHO)


async def test_a_connection_ends_when_its_certificate_expires(site, office, mock_clock):
    await site.start()
    connection = await site.dialer(office.issue("a", seconds=600)).dial(site.address, ECHO)
    mock_clock.jump(500)
    await connection.call(Echo())
    mock_clock.jump(101)
    await site.accepted[0].ended.wait()
    assert "certificate of a has expired" in str(site.accepted[0].ends[0])


async def test_renewed_credentials_are_used_with_no_restart(site, office):
    await site.start()
    dialer = site.dialer()
    old = await dialer.dial(site.address, ECHO)
    office.issue("a", seconds=7200).certificate.write_text("half written")
    await dialer.dial(site.address, ECHO)
    office.issue("a", seconds=7200)
    office.issue("n1", Role.NODE, seconds=7200)
    new = await dialer.dial(site.address, ECHO)
    renewed = [handler.connection.peer.expires > time.time() + 4000 for handler in site.accepted]
    assert renewed == [False, False, True]
    assert new.peer.serial != old.peer.serial
    assert await old.call(Echo("still")) == "still"


def test_a_credential_that_cannot_be_loaded_is_named(office):
    mismatched = dataclasses.replace(office.issue("a"), key=office.issue("b").key)
    with pytest.raises(UserError, match=r"a\.pem cannot be used"):
        real_machine(mismatched, encrypt=True)


async def test_a_busy_port_is_named(site, office):
    await site.start()
    with pytest.raises(UserError, match=f"{site.address}: address already in use"):
        await RpcServer(real_machine(office.issue("n2", Role.NODE), encrypt=True)).serve(
            site.address
        )


async def test_a_closed_port_and_an_absent_target_are_evidence_at_once(site):
    await site.start()
    handler = Echoer()
    await site.dial(handler)
    site.unroute()
    await handler.ended.wait()
    with socket.socket() as unlistening:
        unlistening.bind(("127.0.0.1", 0))
        for address in (site.address, Address(*unlistening.getsockname())):
            with pytest.raises(ConnectionLost) as lost:
                await site.dialer().dial(address, ECHO)
            assert lost.value.refused


async def test_accept_may_refuse_at_any_length(site):
    def accept(connection):
        raise Refused("𝄞" * 5000)

    await site.start()
    site.server.route(ECHO, accept, "closed")
    with pytest.raises(Refused, match="𝄞𝄞𝄞"):
        await site.dialer().dial(site.address, ECHO, target="closed")


async def test_another_version_is_refused_in_words(site):
    await site.start()
    stream, welcome = await site.raw(Hello(VERSION + 1, ECHO.name))
    stream.close()
    assert welcome.verdict is HandshakeResult.REFUSED
    assert f"version {VERSION} of the protocol, not {VERSION + 1}" in welcome.reason


async def test_a_preamble_that_was_changed_on_the_way_is_noticed(site):
    await site.start(encrypt=False)
    with pytest.raises(ConnectionError):
        await site.raw(Hello(VERSION, ECHO.name, encrypt=False), Hello(VERSION, ECHO.name))
    assert site.accepted == []


@pytest.mark.parametrize(
    "preamble",
    [
        b"GET / HTTP/1.1\r\n\r\n",
        PREFIX.pack(MAGIC, 65535),
        message(b"\xc1"),
        message(b"\x81\xa1x" + b"\x91" * 2000),
        message(b"\x81\xa1\xff\x01"),
    ],
    ids=["http", "oversized", "senseless", "nested", "not text"],
)
async def test_a_bad_preamble_costs_its_connection_alone(site, preamble):
    await site.start()
    with site.plain() as sock:
        await sock.send(preamble)
        assert await rest_of(sock) == b""
    await site.assert_serving()


BAD_FRAMES = {
    "oversized body": HEADER.pack(CALL, 1, MAX_BODY + 1, 0),
    "oversized data": HEADER.pack(CALL, 1, 0, MAX_DATA + 1),
    "unknown kind": frame(b"", kind=9),
    "empty": frame(b""),
    "senseless": frame(b"\xc1"),
    "unknown message": frame(frames.encode(["Format"])),
    "wrong type": frame(frames.encode(["Echo", 5])),
    "not text": frame(b"\x92\xa4Echo\xa1\xff"),
    "truncated body": frame(frames.encode(Echo("text"))[:-1]),
    "endless array": frame(b"\xdd\xff\xff\xff\xff\xa4Echo\xa0"),
    "nested": frame(b"\x93\xa4Echo\xa0" + b"\x91" * 1_000_000 + b"\x00"),
}


@pytest.mark.parametrize("name", BAD_FRAMES)
async def test_a_bad_frame_costs_its_connection_alone(site, name):
    await site.start(encrypt=False)
    bystander = await site.dial()
    with closing((await site.raw())[0]) as stream:
        await send_all(stream, BAD_FRAMES[name])
        await site.accepted[1].ended.wait()
    assert "raw broke the protocol" in str(site.accepted[1].ends[0])
    assert await bystander.call(Echo("fine")) == "fine"


async def test_half_a_frame_is_never_delivered(site):
    await site.start(encrypt=False)
    with closing((await site.raw())[0]) as stream:
        body = frames.encode(["Note", 1])
        await send_all(stream, HEADER.pack(CALL, 1, len(body), 1 << 20) + body + bytes(100_000))
    await site.accepted[0].ended.wait()
    assert site.accepted[0].notes == []


async def test_a_reply_of_the_wrong_type_fails_the_call(site):
    await site.start(encrypt=False)
    with closing((await site.raw())[0]) as stream:
        stream.send((frame(frames.encode(5), kind=REPLY),))
        site.accepted[0].connection.start(Echo(), print)
        await site.accepted[0].ended.wait()
    assert "Expected `str`" in str(site.accepted[0].ends[0])


@both_ways
async def test_a_client_that_never_reads_is_dropped_at_the_bound(site, encrypt):
    await site.start(encrypt=encrypt)
    with closing((await site.raw())[0]) as stream:
        await send_all(stream, frame(frames.encode(Pull(1 << 20))) * (2 * MAX_BACKLOG >> 20))
        await site.accepted[0].ended.wait()
    assert "does not read" in str(site.accepted[0].ends[0])
    assert site.accepted[0].connection.backlog == 0
    await site.assert_serving()


async def test_a_flood_of_idle_connections_neither_stays_nor_locks_others_out(site, mock_clock):
    await site.start()
    bystander = await site.dial()
    with ExitStack() as stack:
        flood = [stack.enter_context(site.plain()) for _ in range(MAX_UNAUTHENTICATED + 100)]
        await site.assert_serving()
        assert [await rest_of(sock) for sock in flood[:100]] == [b""] * 100
        mock_clock.jump(HANDSHAKE_SECONDS + 1)
        assert [await rest_of(sock) for sock in flood] == [b""] * len(flood)
    assert await bystander.call(Echo("fine")) == "fine"


async def test_one_credential_has_only_so_many_connections(site, office, monkeypatch):
    monkeypatch.setattr(connection_table, "MAX_PER_CERTIFICATE", 2)
    await site.start()
    greedy = office.issue("greedy")
    for _ in range(2):
        await site.dialer(greedy).dial(site.address, ECHO)
    with pytest.raises(Refused, match="greedy already has 2 connections"):
        await site.dialer(greedy).dial(site.address, ECHO)
    await site.assert_serving()


async def test_each_side_learns_what_the_other_knows(site):
    await site.start()
    newer = dataclasses.replace(ECHO, to_client=(Echo, Blob), capabilities=("shouting",))
    near = await site.dialer().dial(site.address, newer)
    far = site.accepted[0].connection
    assert near.knows(Blob) and not near.knows("shouting")
    assert far.knows(Blob) and far.knows("shouting") and not far.knows(Note)


async def test_a_peer_of_the_first_release_is_taken_to_know_nothing_new(site):
    await site.start()
    stream, _ = await site.raw()
    assert not site.accepted[0].connection.knows(Note)
    stream.close()
