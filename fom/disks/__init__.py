"""A node's disks, and which of them holds each plex.

The cluster's records say only which nodes hold a service. Each node chooses the disk by itself, so
a disk that fails looks to the master like some plexes that have failed.

The first disk is the node's data directory. It holds the node's records, and in them the `DiskMap`,
which names the disk of every other plex. A plex runs only from where the saved map puts it. A
directory that turns up anywhere else is an old image that could pass for a current one, so it is
set aside before its disk is used.

`data_disk.py` is one disk, `probe.py` measures it, and `choice.py` picks a disk for a plex. Start
with `disk_set.py`. The tasks that watch the disks and move plexes are in `fom/node/disk_keeper.py`
and `fom/node/plex_mover.py`.
"""
