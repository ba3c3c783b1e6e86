import dataclasses
import http.client
import os
import shutil
import signal
import socket
import ssl
from contextlib import closing

import msgspec
import pytest
import trio
from cryptography import x509

from fom.base.errors import UserError
from fom.base.identity import Role
from fom.config import ExistingEtcd
from fom.pki.bundles import Issuer, new_identity
from fom.store import membership
from fom.store.etcd import cluster
from fom.store.etcd.messages import EtcdReply, Put, Sent
from fom.store.etcd.revoked import write_revoked
from fom.store.etcd.store import PAGE
from fom.store.interface import Stored, StoreUnavailable
from fom.store.open import open_store


def answers(etcd, pem):
    """The HTTP status that n1's client port and its peer port give this credential, if any."""
    context = ssl.create_default_context(cafile=etcd.config.etcd_credential("n1").ca)
    if pem is not None:
        context.load_cert_chain(pem)
    member, statuses = etcd.config.member("n1"), []
    for address, request in (
        (member.etcd_client, ("POST", "/v3/kv/range", '{"key": "AA==", "range_end": "AA=="}')),
        (member.etcd_peer, ("GET", "/members")),
    ):
        with closing(http.client.HTTPSConnection(*address, context=context, timeout=20)) as link:
            try:
                link.request(*request)
                with link.getresponse() as response:
                    statuses.append(response.status)
            except (ssl.SSLError, ConnectionError):
                statuses.append(None)
    return statuses


def test_only_a_nodes_etcd_credential_opens_etcd(etcd, tmp_path):
    etcd.issuer.write_bundle(etcd.config, new_identity("n2", Role.NODE), tmp_path / "ours")
    expired = msgspec.structs.replace(new_identity("n2", Role.NODE), expires=1e9)
    etcd.issuer.write_bundle(etcd.config, expired, tmp_path / "expired")
    other = Issuer.create(tmp_path / "other", etcd.config.cluster_id)
    other.write_bundle(etcd.config, new_identity("n2", Role.NODE), tmp_path / "other")

    assert answers(etcd, tmp_path / "ours/etcd-n2.pem") == [200, 200]
    assert answers(etcd, None) == [None, None]
    for pem in ("ours/mount.pem", "ours/admin.pem", "other/etcd-n2.pem", "expired/etcd-n2.pem"):
        assert answers(etcd, tmp_path / pem) == [None, None], pem


async def test_a_revoked_credential_no_longer_opens_etcd(etcd, tmp_path):
    stolen = new_identity("n2", Role.NODE)
    etcd.issuer.write_bundle(etcd.config, stolen, tmp_path)
    assert answers(etcd, tmp_path / "etcd-n2.pem") == [200, 200]
    with etcd.store() as store:
        await membership.revoke(etcd.config, store, "n1", [stolen.serial, *range(1, 300)])
    assert answers(etcd, tmp_path / "etcd-n2.pem") == [None, None]
    assert answers(etcd, etcd.config.etcd_credential("n3").key) == [200, 200]


@pytest.mark.parametrize("serials", [[], [1, 128, 1 << 127]])
def test_the_revocation_list_is_of_the_version_that_newer_etcd_insists_on(serials, tmp_path):
    write_revoked(tmp_path / "crl", serials)
    written = (tmp_path / "crl").read_bytes()
    assert [each.serial_number for each in x509.load_der_x509_crl(written)] == serials
    assert b"\x02\x01\x01\x30\x0a\x06" in written  # the version, then the algorithm


def test_etcd_takes_up_a_renewed_certificate_with_no_restart(etcd):
    def served():
        credential = etcd.config.etcd_credential("n1")
        context = ssl.create_default_context(cafile=credential.ca)
        context.load_cert_chain(credential.certificate)
        address = etcd.config.member("n1").etcd_client
        with context.wrap_socket(socket.socket(), server_hostname=address.host) as link:
            link.connect(address)
            return ssl.cert_time_to_seconds(link.getpeercert()["notAfter"])

    before = served()
    renewed = etcd.issuer.renew(etcd.config.folder, days=3000)
    assert before < served() == renewed[etcd.config.etcd_credential("n1").key].expires


async def test_a_swap_that_meets_a_silent_leader_happens_once_and_says_so(etcd):
    with etcd.store() as store:
        leader = await cluster.leader(store.gateway, etcd.config.members)
        store.gateway.endpoints.sort(key=lambda each: each != leader.etcd_client)
        # Under etcd's own 5 s, which is how long a swap that was sent only once would wait.
        store.gateway.timeout = 4.5
        before = await store.swap({}, {"once": b"old"})
        with etcd.frozen(leader.name):
            revision = await store.swap({"once": before}, {"once": b"new"})
            assert await store.get("once") == Stored(b"new", revision)
            await store.swap({}, {"once": None})
        # The thawed member now proposes the copies that it was sent.
        await etcd.settled()
        assert await store.get("once") is None


async def test_copies_of_one_swap_give_its_true_result(etcd):
    with etcd.store() as store:
        call = store.gateway.call

        async def twice(*request):
            await call(*request)
            return await call(*request)

        store.gateway.call = twice
        revision = await store.swap({"copied": 0}, {"copied": b"v"})
        assert await store.get("copied") == Stored(b"v", revision)
        assert await store.swap({"copied": 0}, {"copied": b"w"}) is None


async def test_reads_go_through_the_log_and_change_nothing(etcd):
    class Status(EtcdReply):
        index: int = msgspec.field(name="raftIndex", default=0)

    with etcd.store() as store:
        store.gateway.endpoints = store.gateway.endpoints[:1]
        revision = await store.swap({}, {"logged": b"v"})
        # The last is as if the member that was asked lagged behind that revision.
        for read in (store.get, store.list, lambda key: store.get(key, since=revision + 1)):
            before = await store.gateway.call("/v3/maintenance/status", Sent(), Status)
            assert await read("logged")
            after = await store.gateway.call("/v3/maintenance/status", Sent(), Status)
            assert (after.index > before.index, after.header.revision) == (True, revision)


async def test_a_list_whose_revision_is_compacted_midway_fails_rather_than_mixes(etcd):
    with etcd.store(cluster_id="compacted") as store:
        for start in range(0, PAGE + 1, 100):
            await store.swap({}, {str(start + n): b"" for n in range(100)})
        call = store.gateway.call

        async def then_compact(*request):
            reply = await call(*request)
            now = await call("/v3/kv/put", Put(b"other", b""), EtcdReply)
            await call("/v3/kv/compaction", {"revision": now.header.revision}, EtcdReply)
            return reply

        store.gateway.call = then_compact
        with pytest.raises(StoreUnavailable, match="compacted"):
            await store.list("")


async def test_a_swap_that_fails_tells_what_the_members_said(etcd):
    with etcd.store() as store:
        # What answers there is not the gateway, and says so in plain text.
        store.gateway.endpoints = [etcd.config.member("n1").etcd_peer]
        store.gateway.timeout = 0.7
        with pytest.raises(StoreUnavailable, match="404 page not found"):
            await store.swap({}, {"k": b"v"})


async def test_a_restarted_client_takes_over_its_receipt(etcd):
    for value in (b"first", b"second"):
        with etcd.store(client="again") as store:
            revision = await store.swap({}, {"again": value})
            assert await store.get("again") == Stored(value, revision)


async def test_with_no_quorum_calls_fail_instead_of_hanging_or_reading_stale(etcd):
    with etcd.store("n1") as store:
        await store.swap({}, {"k": b"v"})
        store.gateway.timeout = 0.7
        with etcd.frozen("n2", "n3"):
            with pytest.raises(StoreUnavailable):
                await store.get("k")
            with pytest.raises(StoreUnavailable):
                await store.swap({}, {"k": b"w"})
    await etcd.settled()


async def test_leadership_moves_to_the_member_that_is_asked_for(etcd):
    with etcd.store() as store:
        for member in etcd.config.members[:2]:
            await cluster.move_leader(store.gateway, etcd.config.members, member)
            assert await cluster.leader(store.gateway, etcd.config.members) == member


async def test_a_node_can_use_an_existing_etcd_and_then_runs_none(etcd, tmp_path):
    endpoints = tuple(member.etcd_client for member in etcd.config.members)
    existing = ExistingEtcd(endpoints, etcd.config.etcd_credential("n1"))
    config = dataclasses.replace(etcd.config, cluster_id="guest", store=existing, data=tmp_path)
    async with open_store(config, "n1") as store:
        revision = await store.swap({}, {"k": b"v"})
        assert await store.list("") == {"k": Stored(b"v", revision)}
    assert list(tmp_path.iterdir()) == []


async def test_a_busy_etcd_port_is_refused(etcd):
    with pytest.raises(UserError, match="17441: the port is in use"):
        async with open_store(etcd.config, "n1"):
            pass


async def test_a_member_that_crashes_is_restarted(etcd):
    crashed = etcd.etcd_pid("n3")
    os.kill(crashed, signal.SIGKILL)
    await etcd.settled()
    assert etcd.etcd_pid("n3") != crashed


async def test_a_member_that_lost_its_disk_waits_for_a_quorum_and_returns_as_a_new_one(etcd):
    with etcd.store() as store:
        before = {peer.id for peer in await cluster.listed(store.gateway)}
        etcd.kill("n2")
        revision = await store.swap({}, {"unknown to n2": b"v"})
        etcd.kill("n1")
        etcd.kill("n3")
        shutil.rmtree(etcd.config.data_dir("n3"))
        etcd.start("n3")
        while not (answers := await cluster.probe(store.gateway.http, etcd.config.members)):
            await trio.sleep(0.05)
        assert [len(peers) for peers in answers] == [1]  # an etcd would list all three
        etcd.start("n2")
        with pytest.raises(StoreUnavailable):
            await store.get("unknown to n2")
        etcd.start("n1")
        await etcd.settled()
        assert await store.get("unknown to n2") == Stored(b"v", revision)
        after = {peer.id for peer in await cluster.listed(store.gateway)}
    assert (len(after), len(after & before)) == (3, 2)


async def test_a_member_is_added_and_removed(etcd):
    with etcd.store() as store:
        member = etcd.grow()
        for _ in range(2):
            await membership.add_member(etcd.config, store, member)
        etcd.start(member.name)
        await etcd.settled()
        assert len(await cluster.listed(store.gateway)) == 4
        etcd.kill(member.name)
        for _ in range(2):
            await membership.remove_member(etcd.config, store, member)
        assert len(await cluster.listed(store.gateway)) == 3
        assert member.etcd_client not in store.gateway.endpoints
