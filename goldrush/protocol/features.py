"""Volume features: the things that a volume may store and that an older release would misread.

A volume starts with none, so every release can hold and mount it. The record that first uses a
feature also adds its name to the `FEATURES` row, and it is never turned off again. From then on
each copy's control file names it, and a release that does not know it refuses the copy.

To add one, define it here and put it in `KNOWN`. Then call `Edit.use` before storing anything that
depends on it, and behave as before if that says no.
"""

from typing import NamedTuple

import msgspec

from goldrush.protocol.view import View

FEATURES = b"f"  # the one row of its table: the names of the features that are on, sorted


class Feature(NamedTuple):
    name: str  # it is stored, and announced in handshakes as a capability
    keeps_mounts_out: bool = False  # whether a mount that does not know it would misread the volume


# Space that `fallocate` has set aside. Only nodes account for it.
RESERVATIONS = Feature("reservations")
# Access control lists. A mount that ignored one would give the file's group the rights of its mask.
ACLS = Feature("acls", keeps_mounts_out=True)
# A file of O_TMPFILE that may yet be linked. An older primary would refuse the link.
TMPFILES = Feature("tmpfiles")
# Kept rows and blocks. A mount that lacks it only fails to show the snapshots.
SNAPSHOTS = Feature("snapshots")
# Quotas, and mounts of one directory. An older primary would count nothing, and show the wrong top.
SUBTREES = Feature("subtrees")
# Exclusive leases. An older primary would show files without the changes that a mount has queued.
WRITE_BEHIND = Feature("write-behind")

KNOWN = {
    feature.name: feature
    for feature in (
        RESERVATIONS,
        ACLS,
        TMPFILES,
        SNAPSHOTS,
        SUBTREES,
        WRITE_BEHIND,
    )
}

decode_features = msgspec.msgpack.Decoder(tuple[str, ...]).decode


def features_of(view: View) -> tuple[str, ...]:
    row = view.get(FEATURES)
    return () if row is None else decode_features(row)
