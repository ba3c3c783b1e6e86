"""What nodes remember on their own disks, and how that makes up for a store that has lost it.

Each time a master has to write the cluster record anew, it gives it a new `origin`. A node whose
saved record has another origin can therefore tell that the store may lack what it knows. It keeps
its record, and reports it, until the master has merged it and says so in `inherited`.
"""

import msgspec
from msgspec.structs import replace

from fom.model.records import ClusterRecord, ServiceEntry


class CopyOnDisk(msgspec.Struct, frozen=True):
    """What a plex's directory holds, whatever the service record says of it."""

    usable: bool  # False if it is half copied, or could not be read
    position: tuple[int, int] = (0, 0)  # the epoch and number of its last change
    damaged: bool = False  # it can serve, but only after a repair that may lose some of it
    unreadable: str = ""  # the disk's error, which may pass
    serving: bool = False


class NodeMemory(msgspec.Struct, frozen=True):
    """All that one node can tell about the cluster without a master or a store."""

    cluster: ClusterRecord
    entries: tuple[ServiceEntry, ...]
    # By service id, leaving out empty directories. None from a release that cannot tell.
    copies: dict[str, CopyOnDisk] | None
    hears_master: bool = False
    prepared: int = 0  # the latest generation that it was asked to help found
    founded: int = 0  # and the latest that it has founded
    disks: tuple[str, ...] = ()  # the paths of the disks that it knows of, removed ones too


def with_lasting(record: ClusterRecord, other: ClusterRecord) -> ClusterRecord:
    """Add what no later record may take back: the revocations, and the secret."""
    if record.revoked != other.revoked and not set(record.revoked).issuperset(other.revoked):
        record = replace(record, revoked=tuple(sorted({*record.revoked, *other.revoked})))
    return replace(record, secret=other.secret) if other.secret and not record.secret else record


def has_forgotten(record: ClusterRecord, known: ClusterRecord) -> bool:
    """Whether `record` was written anew, without the changes that `known` has.

    A master of the first release writes no origin, so its records are taken as they are.
    """
    return record.origin not in (0, known.origin) and known.stamp > record.inherited


def inherit(record: ClusterRecord, known: ClusterRecord) -> ClusterRecord:
    """Merge what a node remembers. Returns `record` itself if that adds nothing.

    Where both say something about one node, `record` wins, since it may be the later one.
    """
    if has_forgotten(record, known):
        settled = {*record.removed, *(member.name for member in record.added)}
        record = replace(
            record,
            added=(*record.added, *(each for each in known.added if each.name not in settled)),
            removed=(*record.removed, *(name for name in known.removed if name not in settled)),
            draining=tuple(dict.fromkeys((*record.draining, *known.draining))),
            next_number=max(record.next_number, known.next_number),
            secret=known.secret or record.secret,
            inherited=known.stamp,
            disks={n: p for n, p in known.disks.items() if n not in record.removed} | record.disks,
        )
    return with_lasting(record, known)
