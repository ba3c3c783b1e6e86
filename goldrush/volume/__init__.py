"""The storage engine: one plex (one node's copy of a volume), kept in one directory.

A plex holds rows (sorted keys and values, which are the file system's metadata) and 4 KiB blocks of
file data. It knows nothing of the network. Every change arrives as a numbered journal record that
overwrites rows and blocks without reading them, so applying a record twice is harmless.

A record passes through three stages. `Plex.append` writes it to the journal file and shows it at
once through the overlay, which is in memory. The syncer then syncs the journal, and that is the
moment at which the record is durable on this disk. Later the checkpointer moves it into the
metadata database and the object files (one per inode), and drops it from the overlay. Until then
the record can be undone by truncating the journal, which a failover may require.

Start reading at `plex.py`, the interface that `goldrush.om` uses. Below it, `ondisk` defines the
stored formats, `live` answers reads, `engine` is the write path, and `repair` checks and recovers
damaged plexes. docs/format.md describes the files.
"""
