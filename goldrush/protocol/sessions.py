"""The messages that keep a mount's session: attaching, leases, intents and unlinked files."""

import enum

import msgspec

from fom.base.identity import Role
from fom.client.binding import KeepAlive
from fom.rpc.message import Endpoint, Message
from goldrush.protocol import calls, features
from goldrush.protocol.calls import Intent, Number
from goldrush.protocol.feed import ReadFeed
from goldrush.protocol.locks import Lock
from goldrush.protocol.records import Position
from goldrush.protocol.rows import Inode
from goldrush.protocol.snapshots.snapshot_rows import SnapshotName
from goldrush.protocol.write_behind import Acquire, RecallTerm, SendQueued

KEEP_ALIVES = 5  # how many renewals an idle mount sends within the session timeout
# Announced by a primary that removes a file's capabilities when the file is written.
DROPS_PRIVILEGES = "drops-privileges"


class Claim(enum.IntEnum):
    """How a raw volume is attached."""

    NONE = 0
    EXCLUSIVE = 1
    SHARED = 2
    FORCE = 3  # exclusive, and ends the sessions of earlier holders


class AttachResult(enum.IntEnum):
    ATTACHED = 0
    REFUSED = 1
    EXPIRED = 2
    LOST = 3  # expired, and records that the mount has seen are gone


class Attached(msgspec.Struct, array_like=True):
    verdict: AttachResult
    reason: str = ""
    born: int = 0
    serial: int = 0  # no intent up to this one will arrive any more
    features: tuple[str, ...] = ()  # the volume features that are on
    snapshot: int = 0  # the number of the snapshot that it has mounted


class Attach(Message[Attached]):
    """The first call on each connection, in which a mount reports its whole state.

    By now the mount has dropped everything that it had cached, and it ignores older epochs.
    """

    epoch: Number
    session: Number
    born: Number  # the record that began the session; 0 asks for a new one
    attempt: Number  # rises with each Attach, so that a delayed one cannot undo a later one
    host: str
    read_only: bool
    claim: Claim
    cache_inodes: Number
    seen: Position  # the newest record that any answer has shown
    locks: list[Lock]
    # To mount one snapshot alone: its name, and from the first answer on its number too.
    snapshot_name: SnapshotName = ""
    snapshot: Number = 0
    path: str = ""  # where it is mounted; this and the next are only shown to operators
    version: str = ""
    directory: calls.Name = b""  # the path of the one to mount, in place of the volume's top
    any_directory: bool = False  # It mounts the one that its credential is confined to, if any.


class Renewed(msgspec.Struct, array_like=True):
    lease: float  # seconds from when it was asked for
    voided: list[int] = []  # the serials of intents that are no use any more


class Renew(Message[Renewed]):
    """Keep the session alive, ask for the cache lease, and tell the primary what it may forget."""

    lease: bool
    serial: Number  # the serial of the last intent that arrived
    intents: list[Intent]  # all the intents that the mount still holds
    released: list[Number]  # orphans that the mount does not use, and cannot come to use


class Detach(Message[None]):
    """End the session. The primary then closes the connection."""


class Offer(Message[None]):
    """Gives the mount an intent for one call.

    By replying, it promises that any retry will carry it.
    """

    number: int
    intent: Intent


class Recall(Message[None]):
    """Takes inodes out of the mount's lease.

    It replies once neither it nor its kernel uses its copies.
    """

    inos: list[int]


class Orphaned(Message[None]):
    """Tells the mount that these inodes have no name left. A later `Renew` releases them."""

    inos: list[int]


class FollowSize(Message[None]):
    """Ask for a `Grown` whenever another mount makes this open file longer. It has no reply.

    The request lasts as long as the connection, or until one with no size ends it.
    """

    ino: Number
    size: Number | None  # the mount's kernel knows that the file is at least this long


class Grown(Message[None]):
    """A followed file is longer now. The mount replies once its kernel has the new size."""

    inode: Inode


class DirectoriesMoved(Message[None]):
    """These directories have new names. The mount replies once its kernel has moved them too."""

    inos: list[int]


class AclsChanged(Message[None]):
    """An inode has other ACLs now. The mount replies once its kernel has dropped the old ones."""

    inode: Inode


FILES = Endpoint(
    "files",
    frozenset({Role.MOUNT, Role.ADMIN}),
    to_server=(
        KeepAlive,
        Attach,
        Renew,
        Detach,
        calls.GetAttr,
        calls.Lookup,
        calls.List,
        calls.Read,
        calls.ReadSmall,
        calls.Seek,
        calls.GetXattrs,
        calls.StatFs,
        calls.Sync,
        calls.Create,
        calls.Link,
        calls.Unlink,
        calls.Rmdir,
        calls.Rename,
        calls.Append,
        calls.Write,
        calls.SetAttr,
        calls.Fallocate,
        calls.SetXattr,
        calls.SetLock,
        calls.LowerLock,
        calls.TestLock,
        calls.CancelLock,
        calls.Locate,
        FollowSize,
        calls.SetAcl,
        calls.CloseWritten,
        ReadFeed,
        Acquire,
        SendQueued,
    ),
    to_client=(Offer, Recall, Orphaned, Grown, DirectoriesMoved, AclsChanged, RecallTerm),
    capabilities=(*features.KNOWN, DROPS_PRIVILEGES),
)
