"""The bounds on one plex's memory, disk and delays."""

import msgspec

KIB = 1 << 10
MIB = 1 << 20


class PlexLimits(msgspec.Struct, frozen=True):
    overlay_bytes: int = 32 * MIB  # memory for records that are not checkpointed yet
    cached_leaves: int = 1024  # each takes up to about 12 KiB of memory
    leaf_bytes: int = 3500
    journal_bytes: int = 128 * MIB  # the most that a new journal grows to; less on a small disk
    journal_step: int = 64 * KIB  # the least that the journal file grows by
    history_records: int = 50_000  # checkpointed records that are kept for a journal resync
    stream_after: int = MIB  # from this offset of a file on, a long write into holes...
    stream_bytes: int = 64 * KIB  # ...of at least this length goes straight to its object
    reserve_bytes: int = 2 * MIB  # the least space that is reserved, so that deleting works
    sync_delay: float = 0.5  # seconds from an append to a sync that nobody asked for
    checkpoint_delay: float = 3.0


# So small that a few dozen calls reach every bound: for the simulator and for tests.
TINY = PlexLimits(
    overlay_bytes=96 * KIB,
    cached_leaves=4,
    leaf_bytes=300,
    journal_bytes=8 * MIB,
    journal_step=4 * KIB,
    history_records=20,
    stream_after=4 * KIB,
    stream_bytes=8 * KIB,
    reserve_bytes=64 * KIB,
    checkpoint_delay=0.7,
)
