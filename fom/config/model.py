"""What a config holds."""

import os
import stat
from dataclasses import dataclass, field
from pathlib import Path

import msgspec

from fom.base import bundle_files
from fom.base.credential import Credential
from fom.base.errors import UserError
from fom.base.identity import Role
from fom.base.timings import Timings
from fom.machine.network import Address

CONFIG_FILE = "cluster.toml"
DEFAULT_FOLDER = Path("/etc/goldrush")
DEFAULT_DATA = Path("/var/lib/goldrush")
DEFAULT_PORT = 7440
MAX_NODES = 256
MAX_DISKS = 64  # of one node


class Member(msgspec.Struct, frozen=True):
    """One node. The store keeps these too."""

    name: str
    address: Address
    zone: str = ""
    witness: bool = False  # holds no plex
    voter: bool = True  # runs a member of the cluster's own etcd
    etcd_client_port: int = 0  # 0: the node's port plus one
    etcd_peer_port: int = 0  # 0: the node's port plus two
    metrics_port: int | None = None

    @property
    def etcd_client(self) -> Address:
        return Address(self.address.host, self.etcd_client_port or self.address.port + 1)

    @property
    def etcd_peer(self) -> Address:
        return Address(self.address.host, self.etcd_peer_port or self.address.port + 2)


class Limits(msgspec.Struct, frozen=True):
    """The most that one plex takes, in bytes."""

    cache: int = 12 << 20  # memory, for what was read from the checkpoint
    journal: int = 128 << 20  # disk
    overlay: int = 32 << 20  # memory, for changes that the checkpoint does not have yet


@dataclass(frozen=True)
class ExistingEtcd:
    """An etcd that the operator runs, used in place of the nodes' own members."""

    endpoints: tuple[Address, ...]
    credential: Credential


@dataclass(frozen=True)
class Config:
    cluster_id: str
    members: tuple[Member, ...]
    timings: Timings = field(default_factory=Timings)
    encrypt: bool = True
    hook: str | None = None
    limits: Limits = field(default_factory=Limits)
    data: Path = DEFAULT_DATA
    # None: the voters run etcd themselves. A path: a SQLite file, for nodes on one machine.
    store: ExistingEtcd | Path | None = None
    folder: Path = DEFAULT_FOLDER  # holds the config and the credentials
    more_data: tuple[Path, ...] = ()  # further disks, which hold only plexes

    def member(self, name: str) -> Member:
        for member in self.members:
            if member.name == name.strip().lower():
                return member
        names = ", ".join(member.name for member in self.members)
        raise UserError(f"the config in {self.folder} has no node {name!r}; use one of {names}")

    def own_nodes(self) -> list[Member]:
        """Return the nodes whose credential is beside this config."""
        return [
            member
            for member in self.members
            if (self.folder / bundle_files.credential_file(Role.NODE, member.name)).exists()
        ]

    def data_dir(self, node: str) -> Path:
        return self.data / node

    def credential(self, role: Role, name: str | None = None) -> Credential:
        """The named node's credential, the administrator's or a mount's."""
        return self._beside(bundle_files.CA, bundle_files.credential_file(role, name), role.value)

    def etcd_credential(self, node: str) -> Credential:
        if isinstance(self.store, ExistingEtcd):
            return self.store.credential
        return self._beside(bundle_files.ETCD_CA, bundle_files.etcd_credential_file(node), "etcd")

    def _beside(self, ca: str, own: str, purpose: str) -> Credential:
        credential = Credential(self.folder / ca, self.folder / own, self.folder / own)
        for path in (credential.key, credential.ca):
            try:
                path.open("rb").close()
            except PermissionError:
                raise UserError(f"cannot read {path}; run this as its owner, or as root") from None
            except OSError as error:
                raise UserError(
                    f"no {purpose} credential: {path}: {error.strerror}; use a bundle that has "
                    "one, from `goldrush init` or `goldrush credential issue`"
                ) from None
        if os.stat(credential.key).st_mode & stat.S_IRWXO:
            raise UserError(
                f"{credential.key} holds a key and is open to all users; "
                f"run `chmod 600 {credential.key}`"
            )
        return credential
