"""What the credential files beside a config are called."""

from fom.base.identity import Role

CA = "ca.crt"
CA_KEY = "ca.key"
# etcd trusts only this second authority. It signs for nodes alone, which keeps mounts out of etcd.
ETCD_CA = "etcd-ca.crt"
ETCD_CA_KEY = "etcd-ca.key"


def credential_file(role: Role, name: str | None = None) -> str:
    return f"{role.value}.pem" if name is None else f"{role.value}-{name}.pem"


def etcd_credential_file(node: str) -> str:
    return f"etcd-{node}.pem"
