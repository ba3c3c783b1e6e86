import json

import pytest
from click.testing import CliRunner

from fom.base.errors import UserError
from fom.base.identity import Role
from fom.config import load_config
from goldrush.cli.main import goldrush


def run(*arguments):
    result = CliRunner().invoke(goldrush, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


@pytest.fixture
def out(tmp_path):
    run("init", "Alpha.example", "beta", "--witness", "::1", "--out", tmp_path / "out")
    return tmp_path / "out"


def keys_in(folder):
    return {path.name for path in folder.glob("*.*") if "PRIVATE KEY" in path.read_text()}


def test_each_bundle_holds_only_its_own_keys_and_keeps_them_private(out):
    assert {path.name for path in out.iterdir()} == {
        *("node-alpha", "node-beta", "node-n3", "mount", "admin")
    }
    assert keys_in(out / "mount") == {"mount.pem"}
    assert keys_in(out / "admin") == {"mount.pem", "admin.pem", "ca.key", "etcd-ca.key"}
    assert keys_in(out / "node-n3") == {"mount.pem", "admin.pem", "node-n3.pem", "etcd-n3.pem"}
    modes = {(each / key).stat().st_mode & 0o777 for each in out.iterdir() for key in keys_in(each)}
    assert modes == {0o600}
    with pytest.raises(UserError, match="no admin credential"):
        load_config(out / "mount").credential(Role.ADMIN)


def test_init_never_overwrites_a_clusters_keys(out):
    before = (out / "admin/ca.key").read_bytes()
    with pytest.raises(UserError, match="is not empty"):
        run("init", "a", "b", "c", "--out", out)
    assert (out / "admin/ca.key").read_bytes() == before


def test_init_prints_the_next_commands_and_warns_of_two_nodes(tmp_path):
    result = run("init", "a", "b", "--out", tmp_path)
    assert "goldrush volume create shared" in result.stdout
    assert "nothing fails over if a is lost" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["a", "A"], "two nodes are called a"),
        (["a;reboot"], "not an address"),
        (["a", "--zone", "b=x"], "a zone is given for 'b'"),
        (["a", "--etcd", "e"], "needs both"),
        (["a", "--etcd", "e", "--etcd-credential", "no", "such", "files"], "No such file"),
    ],
)
def test_bad_hosts_and_options_are_refused_before_anything_is_written(tmp_path, arguments, message):
    with pytest.raises(UserError, match=message):
        run("init", *arguments, "--out", tmp_path / "out")
    assert list(tmp_path.iterdir()) == []


def test_only_nodes_and_the_administrator_get_an_existing_etcds_key(out, tmp_path):
    pem = out / "node-beta/etcd-beta.pem"
    credential = ("--etcd-credential", out / "admin/etcd-ca.crt", pem, pem)
    run("init", "a", "b", "--etcd", "127.0.0.1", *credential, "--out", tmp_path / "new")
    assert (
        load_config(tmp_path / "new/node-a").etcd_credential("a").key.read_text() == pem.read_text()
    )
    assert keys_in(tmp_path / "new/mount") == {"mount.pem"}


def test_every_bundle_that_init_wrote_can_be_renewed(out):
    before = {path: path.read_bytes() for path in out.glob("*/*.pem")}
    run("credential", "renew", *out.iterdir(), "--config", out / "admin")
    assert before
    assert all(path.read_bytes() != old for path, old in before.items())


def test_an_issued_credential_is_listed_with_its_limits_and_can_be_renewed(out, tmp_path):
    admin, bundle = ("--config", out / "admin", "--json"), tmp_path / "backup"
    limits = ("--volume", "b,a", "--read-only", "--days", 1)
    (issued,) = json.loads(
        run("credential", "issue", "Backup", *limits, "--out", bundle, *admin).stdout
    )
    assert (issued["name"], issued["volumes"], issued["read_only"]) == ("backup", ["a", "b"], True)
    assert issued in json.loads(run("credential", "list", *admin).stdout)
    (renewed,) = json.loads(run("credential", "renew", bundle, *admin).stdout)
    assert renewed.pop("expires") > issued.pop("expires")
    assert renewed == issued


@pytest.mark.parametrize(
    ("bundle", "arguments", "message"),
    [
        ("node-beta", ["issue", "x"], "only the administrator's bundle"),
        ("admin", ["issue", "x", "--role", "admin", "--read-only"], "only a mount can be limited"),
        ("admin", ["issue", "x", "--days", "nan"], "out of range"),
        ("admin", ["issue", "x", "--role", "node"], "has no node 'x'"),
        ("admin", ["revoke", "x"], "no credential is called 'x'"),
        ("admin", ["revoke", "admin"], "the credential that this command uses"),
    ],
)
def test_credential_refuses_with_the_reason(out, monkeypatch, bundle, arguments, message):
    monkeypatch.chdir(out.parent)
    with pytest.raises(UserError, match=message):
        run("credential", *arguments, "--config", out / bundle)
