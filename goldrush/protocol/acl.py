"""POSIX access control lists, in the encoding of Linux's extended attributes, and what they allow.

An inode's access ACL and its mode always agree: the mode's three classes are the ACL's entries for
the owner, for the mask, and for others. `goldrush/fs/acls.py` has the rules that keep it so.
"""

import enum
import errno
from collections.abc import Collection, Iterable
from struct import Struct
from typing import NamedTuple

import msgspec

from goldrush.protocol.calls import CallError
from goldrush.protocol.rows import Inode

ACCESS, DEFAULT = b"system.posix_acl_access", b"system.posix_acl_default"
MAX_BYTES = 4096  # The kernel reads an ACL into one page. That is room for 511 entries.

_VERSION = (2).to_bytes(4, "little")
_ENTRY = Struct("<HHI")


class AclTag(enum.IntEnum):
    """Whom an entry is for. An ACL's entries stand in this order."""

    OWNER = 0x01
    USER = 0x02
    OWNING_GROUP = 0x04
    GROUP = 0x08
    MASK = 0x10  # the most that any entry but those of the owner and of others can give
    OTHER = 0x20


class AclEntry(NamedTuple):
    tag: int
    allowed: int  # read, write and execute, as the bits of one class in a mode
    id: int  # meaningful only for USER and GROUP


def decode_acl(value: bytes) -> list[AclEntry]:
    """Raises CallError for whatever Linux would not accept as an ACL."""
    if len(value) > MAX_BYTES:
        raise CallError(errno.E2BIG)
    if not value.startswith(_VERSION) or (len(value) - len(_VERSION)) % _ENTRY.size:
        raise CallError(errno.EINVAL)
    entries = [AclEntry(*each) for each in _ENTRY.iter_unpack(value[len(_VERSION) :])]
    tags = [entry.tag for entry in entries]
    unnamed = [tag for tag in tags if tag not in (AclTag.USER, AclTag.GROUP)]
    masked = unnamed == [AclTag.OWNER, AclTag.OWNING_GROUP, AclTag.MASK, AclTag.OTHER]
    plain = tags == [AclTag.OWNER, AclTag.OWNING_GROUP, AclTag.OTHER]
    if not (masked or plain) or tags != sorted(tags) or any(e.allowed > 7 for e in entries):
        raise CallError(errno.EINVAL)
    return entries


def encode_acl(entries: Iterable[AclEntry]) -> bytes:
    return _VERSION + b"".join(_ENTRY.pack(*entry) for entry in entries)


def acls_of(inode: Inode) -> dict[bytes, bytes]:
    """The ACLs that an inode has, by the names of their extended attributes."""
    both = (ACCESS, inode.acl), (DEFAULT, inode.default_acl)
    return {name: value for name, value in both if value}


class Rights(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """The attributes of an inode that decide who may use it."""

    mode: int
    uid: int
    gid: int
    acl: bytes

    @classmethod
    def of(cls, inode: Inode) -> "Rights":
        return cls(inode.mode, inode.uid, inode.gid, inode.acl)

    def allow(self, wanted: int, uid: int, groups: Collection[int]) -> bool:
        """Whether a user with no privileges has all of `wanted`, a sum of R_OK, W_OK and X_OK."""
        owner, mask, other = self.mode >> 6, self.mode >> 3, self.mode
        if uid == self.uid:
            return owner & wanted == wanted
        if not self.acl or not mask & 7:  # Linux does not look at an ACL whose mask is empty
            return (mask if self.gid in groups else other) & wanted == wanted
        entries = decode_acl(self.acl)
        matches = [entry for entry in entries if (entry.tag, entry.id) == (AclTag.USER, uid)][:1]
        matches = matches or [
            entry
            for entry in entries
            if (entry.tag == AclTag.OWNING_GROUP and self.gid in groups)
            or (entry.tag == AclTag.GROUP and entry.id in groups)
        ]
        offers = [entry.allowed & mask for entry in matches] or [other]
        return any(offer & wanted == wanted for offer in offers)
