"""Bundles: folders that hold a config and the credentials of one node, mount or administrator."""

import dataclasses
import os
import time
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import msgspec

from fom.base import bundle_files
from fom.base.credential import Credential
from fom.base.errors import UserError
from fom.base.files import PRIVATE, make_folder, replace_file
from fom.base.identity import Identity, Role
from fom.base.text import read_text
from fom.config import Config, ExistingEtcd
from fom.config.model import CONFIG_FILE
from fom.config.write import render_config
from fom.pki.authority import Authority, host_in, identity_in, new_serial, read_certificate

DEFAULT_DAYS = 5 * 365
MAX_DAYS = 30 * 365
MAX_SERVICES = 100  # in one credential, which must fit a TLS handshake
ISSUED = "issued"  # beside the authorities' keys: a record of each bundle, to revoke it by


def new_identity(
    name: str,
    role: Role,
    *,
    days: float | None = None,
    services: Collection[str] | None = None,
    read_only: bool = False,
    squashes_root: bool = False,
) -> Identity:
    if services is not None and len(services) > MAX_SERVICES:
        raise UserError(f"a credential names at most {MAX_SERVICES} volumes; issue several")
    named = [service.encode(errors="replace") for service in services or ()]
    if any(len(each.partition(b"/")[0]) > 64 for each in named):
        raise UserError("a volume's name is at most 64 bytes long; check --volume")
    if sum(map(len, named)) > 64 * MAX_SERVICES:
        raise UserError(f"a credential's paths have at most {64 * MAX_SERVICES} bytes in all")
    limited = None if services is None else frozenset(services)
    return Identity(name, role, limited, read_only, new_serial(), _expiry(days), squashes_root)


@dataclass(frozen=True)
class Issuer:
    """A cluster's two authorities, kept in `folder`."""

    folder: Path
    cluster: Authority
    etcd: Authority

    @classmethod
    def create(cls, folder: Path, cluster_id: str) -> "Issuer":
        cluster = Authority.create(f"goldrush {cluster_id}")
        etcd = Authority.create(f"goldrush etcd {cluster_id}")
        make_folder(folder, 0o700)
        replace_file(folder / bundle_files.CA, cluster.certificate_pem())
        replace_file(folder / bundle_files.CA_KEY, cluster.key_pem(), PRIVATE)
        replace_file(folder / bundle_files.ETCD_CA, etcd.certificate_pem())
        replace_file(folder / bundle_files.ETCD_CA_KEY, etcd.key_pem(), PRIVATE)
        return cls(folder, cluster, etcd)

    @classmethod
    def load(cls, folder: Path) -> "Issuer":
        return cls(
            folder,
            Authority.load(folder / bundle_files.CA, folder / bundle_files.CA_KEY),
            Authority.load(folder / bundle_files.ETCD_CA, folder / bundle_files.ETCD_CA_KEY),
        )

    @classmethod
    def load_if_there(cls, folder: Path) -> "Issuer | None":
        return cls.load(folder) if (folder / bundle_files.CA_KEY).exists() else None

    def write_bundle(self, config: Config, identity: Identity, folder: Path) -> None:
        """Write a bundle. That of a node or an administrator also has the lesser roles.

        All its certificates share one serial number, so that one revocation ends them all.
        """
        make_folder(folder, 0o700)
        self.write_credential(config, identity, folder)
        roles = list(Role)
        for role in roles[roles.index(identity.role) + 1 :]:
            self.write_credential(config, msgspec.structs.replace(identity, role=role), folder)
        self.record(identity)
        store = config.store
        if isinstance(store, ExistingEtcd):
            store = _carry(store, folder, copy=identity.role is not Role.MOUNT)
        bundled = dataclasses.replace(config, store=store, folder=folder)
        replace_file(folder / CONFIG_FILE, render_config(bundled).encode())

    def write_credential(self, config: Config, identity: Identity, folder: Path) -> None:
        node = identity.name if identity.role is Role.NODE else None
        host = None if node is None else config.member(node).address.host
        own = folder / bundle_files.credential_file(identity.role, node)
        replace_file(folder / bundle_files.CA, self.cluster.certificate_pem())
        replace_file(own, self.cluster.sign(identity, host), PRIVATE)
        if node is not None and config.store is None:
            own = folder / bundle_files.etcd_credential_file(node)
            replace_file(folder / bundle_files.ETCD_CA, self.etcd.certificate_pem())
            replace_file(own, self.etcd.sign(identity, host), PRIVATE)

    def renew(self, folder: Path, days: float | None = None) -> dict[Path, Identity]:
        """Give each credential a new key and date. It keeps its serial: revoked stays revoked."""
        renewed: dict[Path, Identity] = {}
        contents: dict[Path, bytes] = {}
        expires = _expiry(days)
        for path in sorted(folder.glob("*.pem")):
            certificate = read_certificate(path)
            signer = next((a for a in (self.cluster, self.etcd) if a.signed(certificate)), None)
            if signer is None:
                raise UserError(f"{path} is not of this cluster; check the folder and --config")
            renewed[path] = msgspec.structs.replace(identity_in(certificate), expires=expires)
            contents[path] = signer.sign(renewed[path], host_in(certificate))
        if not renewed:
            raise UserError(f"{folder} holds no credential; give the folder of a bundle")
        serials = {identity.serial for identity in renewed.values()}
        try:
            for path, content in contents.items():
                before = path.stat()
                replace_file(path, content, PRIVATE)
                # A service's user must still be able to read what root has renewed.
                os.chown(path, before.st_uid, before.st_gid)
                path.chmod(before.st_mode & 0o660)
            for identity in self.issued():
                if identity.serial in serials:
                    self.record(msgspec.structs.replace(identity, expires=expires))
        except OSError as error:
            raise UserError(f"cannot renew {folder}: {error.strerror}; run this as root") from None
        return renewed

    def issued(self) -> list[Identity]:
        found = []
        for path in (self.folder / ISSUED).glob("*.json"):
            try:
                found.append(msgspec.json.decode(read_text(path), type=Identity))
            except msgspec.DecodeError as error:
                raise UserError(f"{path} is damaged: {error}; restore or delete it") from None
        return sorted(found, key=lambda identity: (identity.name, identity.serial))

    def is_revoked(self, serial: int) -> bool:
        """As far as this bundle knows: the cluster's own list is the one that counts."""
        return self._revocation(serial).exists()

    def revoked(self) -> list[int]:
        return [each.serial for each in self.issued() if self.is_revoked(each.serial)]

    def node_serials(self) -> dict[str, list[int]]:
        """The serial numbers of the credentials that were issued to each node."""
        serials: dict[str, list[int]] = {}
        for identity in self.issued():
            if identity.role is Role.NODE:
                serials.setdefault(identity.name, []).append(identity.serial)
        return serials

    def record_revoked(self, serial: int) -> None:
        with suppress(OSError):  # a bundle on a read-only disk can still revoke
            replace_file(self._revocation(serial), b"")

    def _revocation(self, serial: int) -> Path:
        return self.folder / ISSUED / f"{serial:x}.revoked"

    def record(self, identity: Identity) -> None:
        make_folder(self.folder / ISSUED)
        path = self.folder / ISSUED / f"{identity.serial:x}.json"
        replace_file(path, msgspec.json.encode(identity))


def _expiry(days: float | None) -> float:
    if days is None:
        days = DEFAULT_DAYS
    if not 0 < days <= MAX_DAYS:
        raise UserError(f"a life of {days:g} days is out of range; give up to {MAX_DAYS}")
    return float(int(time.time() + days * 86400))


def _carry(etcd: ExistingEtcd, folder: Path, *, copy: bool) -> ExistingEtcd:
    """Point at copies of the operator's etcd credential. A mount's bundle does not get them."""
    old = etcd.credential
    new = Credential(folder / "store-ca.crt", folder / "store.crt", folder / "store.key")
    if copy:
        replace_file(new.ca, read_text(old.ca).encode())
        replace_file(new.certificate, read_text(old.certificate).encode(), PRIVATE)
        replace_file(new.key, read_text(old.key).encode(), PRIVATE)
    return ExistingEtcd(etcd.endpoints, new)
