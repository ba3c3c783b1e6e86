"""A certificate authority, and the certificates that it signs."""

import ipaddress
import secrets
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from fom.base.credential import identity_from, limits_as_uris
from fom.base.errors import UserError
from fom.base.identity import Identity, Role
from fom.base.text import read_text
from fom.config.values import is_ip

AUTHORITY_LIFE = timedelta(days=50 * 365)
CLOCK_SLACK = timedelta(days=1)  # a machine whose clock is behind must still accept it


@dataclass(frozen=True)
class Authority:
    certificate: x509.Certificate
    key: ec.EllipticCurvePrivateKey

    @classmethod
    def create(cls, name: str) -> "Authority":
        key, now = _new_key(), datetime.now(UTC)
        subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name[:64])])
        builder = _builder(subject, key, new_serial(), now + AUTHORITY_LIFE, authority=True)
        return cls(builder.issuer_name(subject).sign(key, hashes.SHA256()), key)

    @classmethod
    def load(cls, certificate: Path, key: Path) -> "Authority":
        if not key.exists():
            raise UserError(
                f"there is no {key}; only the administrator's bundle from `goldrush init` can "
                "sign, so give --config with that"
            )
        try:
            private = serialization.load_pem_private_key(read_text(key).encode(), None)
        except (ValueError, TypeError):
            private = None
        public = read_certificate(certificate)
        if not isinstance(private, ec.EllipticCurvePrivateKey) or (
            private.public_key() != public.public_key()
        ):
            raise UserError(f"{key} is not the key of {certificate}; restore both from a backup")
        return cls(public, private)

    def certificate_pem(self) -> bytes:
        return self.certificate.public_bytes(serialization.Encoding.PEM)

    def key_pem(self) -> bytes:
        return _key_pem(self.key)

    def sign(self, identity: Identity, host: str | None = None) -> bytes:
        """A new key and its certificate, as one PEM file. Only a node's can act as a server."""
        key = _new_key()
        subject = x509.Name(
            [
                x509.NameAttribute(NameOID.ORGANIZATIONAL_UNIT_NAME, identity.role.value),
                x509.NameAttribute(NameOID.COMMON_NAME, identity.name),
            ]
        )
        uses = [ExtendedKeyUsageOID.CLIENT_AUTH]
        if identity.role is Role.NODE:
            uses.append(ExtendedKeyUsageOID.SERVER_AUTH)
        names: list[x509.GeneralName] = [
            x509.UniformResourceIdentifier(uri) for uri in limits_as_uris(identity)
        ]
        if host is not None:
            ip = is_ip(host)
            names.append(x509.IPAddress(ipaddress.ip_address(host)) if ip else x509.DNSName(host))
        expires = datetime.fromtimestamp(identity.expires, UTC)
        signer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())
        builder = (
            _builder(subject, key, identity.serial, expires, authority=False)
            .issuer_name(self.certificate.subject)
            .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
            .add_extension(signer, critical=False)
        )
        if names:
            builder = builder.add_extension(x509.SubjectAlternativeName(names), critical=False)
        certificate = builder.sign(self.key, hashes.SHA256())
        return certificate.public_bytes(serialization.Encoding.PEM) + _key_pem(key)

    def signed(self, certificate: x509.Certificate) -> bool:
        try:
            certificate.verify_directly_issued_by(self.certificate)
        except (ValueError, TypeError, InvalidSignature):
            return False
        return True


def new_serial() -> int:
    """Random, and small enough to travel as a 64-bit number."""
    return (1 << 62) | secrets.randbits(62)


def read_certificate(path: Path) -> x509.Certificate:
    try:
        return x509.load_pem_x509_certificate(read_text(path).encode())
    except ValueError:
        raise UserError(f"{path} holds no certificate; copy it from its bundle again") from None


def identity_in(certificate: x509.Certificate) -> Identity:
    """Raises ValueError if it is not one of ours."""
    (name,) = certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)
    (role,) = certificate.subject.get_attributes_for_oid(NameOID.ORGANIZATIONAL_UNIT_NAME)
    return identity_from(
        str(name.value),
        str(role.value),
        [
            n.value
            for n in _other_names(certificate)
            if isinstance(n, x509.UniformResourceIdentifier)
        ],
        certificate.serial_number,
        certificate.not_valid_after_utc.timestamp(),
    )


def host_in(certificate: x509.Certificate) -> str | None:
    names = _other_names(certificate)
    hosts = (str(each.value) for each in names if isinstance(each, x509.IPAddress | x509.DNSName))
    return next(hosts, None)


def _other_names(certificate: x509.Certificate) -> list[x509.GeneralName]:
    try:
        return list(
            certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        )
    except x509.ExtensionNotFound:
        return []


def _new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def _key_pem(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def _builder(
    subject: x509.Name,
    key: ec.EllipticCurvePrivateKey,
    serial: int,
    expires: datetime,
    *,
    authority: bool,
) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
        digital_signature=True,
        key_cert_sign=authority,
        crl_sign=authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .public_key(key.public_key())
        .serial_number(serial)
        .not_valid_before(min(datetime.now(UTC), expires) - CLOCK_SLACK)
        .not_valid_after(expires)
        .add_extension(x509.BasicConstraints(authority, 0 if authority else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )
