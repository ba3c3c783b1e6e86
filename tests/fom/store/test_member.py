"""What the supervisor makes of the program and the folder that it finds."""

import contextlib
import shutil
import socket
import ssl
import sys

import pytest
import trio
import trio.testing

from fom.base.errors import UserError
from fom.machine.network import Address
from fom.store.etcd.founding import is_new_cluster
from fom.store.etcd.process import usable_etcd
from fom.store.etcd.versions import check_step
from fom.store.open import open_gateway, open_store
from tests.fom.store.etcd_cluster import EtcdCluster, running


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Puts a script in etcd's place that tells a version, and else notes its flags."""

    def install(version):
        monkeypatch.setattr(sys, "executable", str(tmp_path / "python3"))
        (tmp_path / "etcd").write_text(
            f'#!/bin/sh\n[ "$1" = --version ] && exec echo etcd Version: {version}\n'
            'echo "$@" > "$0.new"; mv "$0.new" "$0.flags"\n'
        )
        (tmp_path / "etcd").chmod(0o755)
        return EtcdCluster(tmp_path / "cluster", 1).config

    return install


async def until(condition):
    with trio.fail_after(60):
        while not condition():
            await trio.sleep(0.02)


@pytest.mark.parametrize("version", ["3.3.25", "3.4.20", "3.5.4"])
async def test_an_etcd_that_can_lose_writes_is_refused(install, version):
    with pytest.raises(UserError, match=f"is {version}; install etcd 3"):
        async with open_store(install(version), "n1"):
            pass


@pytest.mark.parametrize(("version", "prefix"), [("3.5.16", "--experimental-"), ("3.7.1", "--")])
async def test_each_etcd_gets_the_flag_by_the_name_that_it_knows(
    install, tmp_path, version, prefix
):
    async with open_store(install(version), "n1"):
        await until((tmp_path / "etcd.flags").exists)
    flags = (tmp_path / "etcd.flags").read_text().split()
    assert [each for each in flags if "-san-" in each] == [
        f"{prefix}peer-skip-client-san-verification=true"
    ]


@pytest.mark.skipif(not socket.has_dualstack_ipv6(), reason="needs IPv6")
async def test_a_founder_that_is_known_by_name_answers_over_ipv6_as_etcd_does(tmp_path, nursery):
    config = EtcdCluster(tmp_path, 1).config
    me, credential = config.members[0], config.etcd_credential("n1")
    with socket.create_server(("::1", 0), family=socket.AF_INET6) as free:
        everywhere = Address("0.0.0.0", free.getsockname()[1])
    context = ssl.create_default_context(cafile=credential.ca)
    context.load_cert_chain(credential.certificate)
    with open_gateway(config, "n1") as gateway:
        nursery.start_soon(is_new_cluster, gateway.http, credential, me, [me] * 3, everywhere)
        await trio.testing.wait_all_tasks_blocked()
        async with await trio.open_tcp_stream("::1", everywhere.port) as stream:
            secure = trio.SSLStream(stream, context, server_hostname=me.address.host)
            await secure.send_all(b"GET /members HTTP/1.1\r\n\r\n")
            assert (await secure.receive_some()).startswith(b"HTTP/1.1 200")


def test_a_damaged_log_is_told_and_a_database_without_its_log_is_not_used(tmp_path, caplog):
    async def swap():
        with etcd.store() as store:
            return await store.swap({"k": 0}, {"k": b"remembered"})

    async def start_damaged():
        async with open_store(etcd.config, "n1"):
            await until(lambda: "this node's etcd member" in caplog.text)

    with running(tmp_path, 1) as etcd:
        assert trio.run(swap)
        etcd.kill("n1")
        member = etcd.config.data_dir("n1") / "etcd/member"
        with next(member.glob("wal/*.wal")).open("r+b") as log:
            log.seek(log.read(1 << 16).index(b"remembered"))
            log.write(b"R")
        trio.run(start_damaged)
        assert f"is damaged; if the other voters are well, delete {member}" in caplog.text

        shutil.rmtree(member / "wal")
        etcd.start("n1")
        trio.run(etcd.settled)
        assert (member.with_name("member.no-log") / "snap/db").exists()
        assert trio.run(swap)


@pytest.mark.parametrize(
    ("data", "last_run", "program", "refusal"),
    [
        ("3.0", None, "3.5.5", None),
        ("3.4", None, "3.5.5", None),
        ("3.4", "3.5.26", "3.4.23", None),  # the others have not been upgraded yet
        ("3.5", "3.5.26", "3.4.23", "cannot go back"),
        ("3.6", None, "3.5.26", "cannot go back"),
        ("3.4", "3.5.26", "3.6.4", "cannot skip a version; run every voter with etcd 3.5.26"),
        ("3.5", "3.5.16", "3.6.4", "3.5.26 or a later 3.5 first"),
        ("3.5", None, "3.6.4", "3.5.26 or a later 3.5 first"),
        ("3.5", "3.5.26", "3.6.4", None),
        ("3.5", "3.6.4", "3.6.4", None),
    ],
)
async def test_a_harmful_step_between_versions_is_refused_before_etcd_runs(
    install, tmp_path, data, last_run, program, refusal
):
    config = install(program)
    folder = config.data_dir("n1") / "etcd"
    (folder / "member/snap").mkdir(parents=True)
    (folder / "member/snap/db").write_text(f"clusterVersion3.0.0\0clusterVersion{data}.0members")
    if last_run:
        (folder / "version").write_text(last_run)
    with pytest.raises(UserError, match=refusal) if refusal else contextlib.nullcontext():
        async with open_store(config, "n1"):
            await until((tmp_path / "etcd.flags").exists)
    assert (tmp_path / "etcd.flags").exists() == (refusal is None)


def test_the_version_of_real_etcd_data_is_found(tmp_path):
    program, version = usable_etcd()
    with running(tmp_path, 1) as etcd:
        folder = etcd.config.data_dir("n1") / "etcd"
        trio.run(until, (folder / "version").exists)
        stored = b"clusterVersion%d.%d" % version[:2]
        trio.run(until, lambda: stored in (folder / "member/snap/db").read_bytes())
        check_step(folder, program, version)
        with pytest.raises(UserError, match="etcd cannot go back"):
            check_step(folder, program, (version[0], version[1] - 1, 30))
