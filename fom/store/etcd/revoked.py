"""The revocation list that a node's etcd member reads at every new connection."""

from collections.abc import Iterable
from pathlib import Path

from fom.base.files import replace_file

_SEQUENCE, _INTEGER, _BITS, _OID, _TIME = 0x30, 0x02, 0x03, 0x06, 0x17
_ECDSA_WITH_SHA256 = bytes.fromhex("2a8648ce3d040302")


def write_revoked(path: Path, serials: Iterable[int]) -> None:
    """Write an X.509 list with no issuer or signature: etcd looks only at its serial numbers.

    A node has no authority's key to sign with, and does not load a certificate library.
    From 3.6 on, etcd refuses every connection unless the list says that it is of version 2.
    """
    algorithm = _der(_SEQUENCE, _der(_OID, _ECDSA_WITH_SHA256))
    date = _der(_TIME, b"700101000000Z")
    entries = (
        _der(_SEQUENCE, _der(_INTEGER, serial.to_bytes(serial.bit_length() // 8 + 1)), date)
        for serial in sorted(serials)
    )
    version, issuer = _der(_INTEGER, b"\1"), _der(_SEQUENCE)
    body = _der(_SEQUENCE, version, algorithm, issuer, date, _der(_SEQUENCE, *entries))
    replace_file(path, _der(_SEQUENCE, body, algorithm, _der(_BITS, b"\0")))


def _der(tag: int, *parts: bytes) -> bytes:
    content = b"".join(parts)
    if len(content) < 128:
        return bytes([tag, len(content)]) + content
    length = len(content).to_bytes((len(content).bit_length() + 7) // 8)
    return bytes([tag, 128 + len(length)]) + length + content
