"""A process's credential files, and the identity that a peer's certificate proves."""

import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

from fom.base.identity import Identity, Role

# A certificate's subject holds the name and the role. The limits on its holder are encoded as URIs
# among its subject alternative names.
_READ_ONLY = "goldrush:read-only"
_LIMITED = "goldrush:limited"
_SERVICE = "goldrush:service:"
# A release that cannot enforce a limit must refuse the credential. To the first release, NAME/PART
# is the name of no service, and a credential whose other limits have this prefix allows none.
_SQUASHED = "goldrush:root-squash:"


@dataclass(frozen=True)
class Credential:
    """The files of one credential.

    The credentials that we issue keep the certificate and the key in one file, so that a renewal
    replaces both at once.
    """

    ca: Path
    certificate: Path
    key: Path


def limits_as_uris(identity: Identity) -> list[str]:
    uris = [_READ_ONLY] if identity.read_only else []
    if identity.services is not None:
        uris += [_LIMITED, *(_SERVICE + quote(name, safe="") for name in sorted(identity.services))]
    if identity.squashes_root:
        return [_LIMITED, _SQUASHED, *(_SQUASHED + uri for uri in uris)]
    return uris


def identity_from(name: str, role: str, uris: list[str], serial: int, expires: float) -> Identity:
    if squashes_root := _SQUASHED in uris:
        inner = (uri.removeprefix(_SQUASHED) for uri in uris if uri.startswith(_SQUASHED))
        uris = list(inner)
    services = (unquote(uri.removeprefix(_SERVICE)) for uri in uris if uri.startswith(_SERVICE))
    return Identity(
        name=name,
        role=Role(role),
        services=frozenset(services) if _LIMITED in uris else None,
        read_only=_READ_ONLY in uris,
        serial=serial,
        expires=expires,
        squashes_root=squashes_root,
    )


def identity_of(peercert: dict[str, Any]) -> Identity:
    """Read a verified `SSLSocket.getpeercert()`. Raises ValueError if it is not one of ours."""
    try:
        subject = {key: value for part in peercert["subject"] for key, value in part}
        return identity_from(
            subject["commonName"],
            subject["organizationalUnitName"],
            [value for kind, value in peercert.get("subjectAltName", ()) if kind == "URI"],
            int(peercert["serialNumber"], 16),
            float(ssl.cert_time_to_seconds(peercert["notAfter"])),
        )
    except (KeyError, TypeError, ValueError):
        raise ValueError("the certificate names no node, administrator or mount") from None
