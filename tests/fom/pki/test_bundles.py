import ssl
from contextlib import suppress

import msgspec
import pytest

from fom.base.credential import identity_of
from fom.base.errors import UserError
from fom.base.identity import Role
from fom.config import Config, load_config
from fom.config.layout import lay_out
from fom.machine.linux.tls import Contexts
from fom.pki.bundles import Issuer, new_identity

CONFIG = Config("c1", lay_out(["n1=10.0.0.1"], [], {}))


@pytest.fixture
def issuer(tmp_path):
    issuer = Issuer.create(tmp_path / "admin", "c1")
    issuer.write_bundle(CONFIG, new_identity("n1", Role.NODE), tmp_path / "n1")
    return issuer


def seen_by(server, client):
    """The identity that a strict TLS handshake in memory shows the server."""
    there, back = ssl.MemoryBIO(), ssl.MemoryBIO()
    ends = []
    for credential, is_server, pipes in (
        (client, False, (back, there)),
        (server, True, (there, back)),
    ):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if is_server else ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_REQUIRED
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        context.load_verify_locations(credential.ca)
        context.load_cert_chain(credential.certificate, credential.key)
        ends.append(context.wrap_bio(*pipes, server_side=is_server))
    for end in ends * 3:
        with suppress(ssl.SSLWantReadError):
            end.do_handshake()
    return identity_of(ends[1].getpeercert())


def node(tmp_path):
    return load_config(tmp_path / "n1").credential(Role.NODE, "n1")


@pytest.mark.parametrize("read_only", [False, True])
@pytest.mark.parametrize("services", [None, [], ["home", "a b,%/東"]])
def test_a_peer_sees_exactly_the_identity_that_was_issued(issuer, tmp_path, services, read_only):
    identity = new_identity("laptop", Role.MOUNT, services=services, read_only=read_only)
    issuer.write_bundle(CONFIG, identity, tmp_path / "m")
    assert seen_by(node(tmp_path), load_config(tmp_path / "m").credential(Role.MOUNT)) == identity


def test_a_mount_cannot_pose_as_a_server(issuer, tmp_path):
    with pytest.raises(ssl.SSLCertVerificationError, match="purpose"):
        seen_by(load_config(tmp_path / "n1").credential(Role.MOUNT), node(tmp_path))


def test_renewal_revives_an_expired_credential_with_its_limits_and_serial(issuer, tmp_path):
    fresh = new_identity("laptop", Role.MOUNT, services=["home"], read_only=True)
    issuer.write_bundle(CONFIG, msgspec.structs.replace(fresh, expires=1e9), tmp_path / "m")
    mount = load_config(tmp_path / "m").credential(Role.MOUNT)
    with pytest.raises(ssl.SSLCertVerificationError, match="expired"):
        seen_by(node(tmp_path), mount)
    Issuer.load(issuer.folder).renew(tmp_path / "m")
    seen = seen_by(node(tmp_path), mount)
    assert msgspec.structs.replace(seen, expires=fresh.expires) == fresh
    assert seen in issuer.issued()


def test_another_clusters_bundle_is_not_renewed(issuer, tmp_path):
    before = node(tmp_path).key.read_bytes()
    with pytest.raises(UserError, match="not of this cluster"):
        Issuer.create(tmp_path / "other", "c1").renew(tmp_path / "n1")
    assert node(tmp_path).key.read_bytes() == before


def test_a_key_that_all_users_can_read_is_refused(issuer, tmp_path):
    node(tmp_path).key.chmod(0o644)
    with pytest.raises(UserError, match="chmod 600"):
        node(tmp_path)


@pytest.mark.parametrize("peercert", [{}, {"subject": ((("commonName", "x"),),)}])
def test_a_certificate_with_no_role_gives_no_identity(peercert):
    with pytest.raises(ValueError, match="names no node"):
        identity_of(peercert)


@pytest.mark.parametrize("role", [Role.MOUNT, Role.ADMIN])
def test_a_process_reads_its_own_certificate_again_after_a_renewal(issuer, tmp_path, role):
    identity = new_identity("laptop", role, days=3)
    issuer.write_bundle(CONFIG, identity, tmp_path / "m")
    contexts = Contexts(load_config(tmp_path / "m").credential(role))
    assert contexts.identity() == identity
    issuer.renew(tmp_path / "m", days=30)
    assert contexts.identity().expires > identity.expires + 26 * 86400
