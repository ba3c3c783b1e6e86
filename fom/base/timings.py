"""The cluster's timings, in seconds."""

import msgspec

# Leases are safe while no two clocks' rates differ by more than this share.
MAX_DRIFT = 0.02


class Timings(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    heartbeat: float = 0.1
    failure: float = 0.6  # silence for this long is reported
    lease: float = 0.7  # a read lease, and so the longest cache lease
    session: float = 20.0  # a silent client keeps its locks and open files for this long
    remirror: float = 600.0  # a node gone for this long has its plexes rebuilt on others
    disk: float = 20.0  # a disk call that takes this long takes its plex out of service
