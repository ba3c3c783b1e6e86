"""Finds damage in a plex, and recovers what can be recovered.

A scrub uses two checks on a running plex: `verify` reads everything against its checksums, and
`fsck` checks that the rows form one tree.

When the database or the journal is damaged and another plex is intact, `prune_damaged` keeps what
still verifies, and a resync supplies the rest. With no intact plex, the tree is recovered from the
attributes page at the start of each object: `scan_objects` reads the pages, and `reconnect` joins
them into one tree. Start reading there. `rebuild` writes the result as a new database,
`degraded_view` serves reads from it meanwhile, and `salvage` exports it as ordinary files.
"""
