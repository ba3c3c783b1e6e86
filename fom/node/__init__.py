"""One node's failover manager: it joins the parts together and runs this node's plexes.

Records arrive in the `RecordCache`. On each update `Plexes` starts or stops plexes to match,
`LocalState` saves the records to disk, and `Watchers` tells the clients. Each plex sees the cluster
through its `PlexHost`.

In the other direction, `MasterLink` carries the node's reports and orders to the master, and
`NodeHandlers` answers other nodes and operators. `overview.py` computes `goldrush status`.

`DiskKeeper` gives each plex a directory on one of the node's disks, and watches those. `PlexMover`
drains a disk, and `DiskOrders` adds and removes them.

`recovery.py` is the node's part in a recovery from a disaster. Start with `node.py`.
"""
