"""The object manager: all that a node does for one copy (plex) of a volume.

`kind.py` is the way in. The failover manager calls it for each plex that the node should hold. It
opens the plex on disk, and runs it as the primary or as a mirror (`roles`).

Two halves meet at the `Log` interface of `log.py`. `serving` answers mounts: it turns each change
into one journal record, and asks the log when it may reply. `mirroring` is that log: it sends
records to the mirrors and counts their acknowledgements. Neither imports the other. `resync` brings
a mirror that is behind up to date, and `scrub` checks all copies in the background.

Start with `log.py`, then `serving/changes.py` and `mirroring/log.py`.
"""
