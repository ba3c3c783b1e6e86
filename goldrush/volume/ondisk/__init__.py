"""The files of a plex, and how each is encoded and checked.

`layout` names the files and defines the small structs that tie them together; start there.
`journal` is the write-ahead log. `leaves` keeps the checkpointed rows in a database, and `objects`
keeps each inode's blocks in a sparse file. `control` says whose plex this is.

Everything that is read back is verified: journal frames by a chain of checksums, blocks by the rows
of `checksums`, and all the rest by `envelope`. Blocking calls go through `disk_io`, which takes the
plex out of service at the first disk error or timeout.
"""
