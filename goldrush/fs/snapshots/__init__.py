"""The rules of snapshots. Like the other rules, they only read a state and fill in an `Edit`.

Taking a snapshot writes one row. From then on, the record that first changes a row or a block also
stores its old value under the newest snapshot's number (`keeping`). A snapshot reads the oldest
value that is kept at or after its number, or else the live one (`history`, `view`). So live reads
never look at snapshots, and the keys that are kept between two snapshots are their difference.

Blocks that are overwritten are copied to objects of their own, the *store*. Blocks that are deleted
or truncated away stay where they are, and are only *hidden* from the live file by a row, which is
kept like any other (`goldrush.protocol.snapshots.hidden`).

`reclaiming` passes on or frees what a deleted snapshot held. `delta` walks the difference between
two states, from which `diff` lists paths and `frames` builds a stream. `applying` makes the live
state follow such a difference, for a restore or a receive. `browsing` is how mounts see snapshots.

Work that can be long is a generator of `Steps`. It yields None where its caller may pause, and a
CacheMiss where its caller must load blocks. The volume may change at either.
"""
