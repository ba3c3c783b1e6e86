"""The store: the few records that the cluster must agree on, changed only by compare-and-swap.

Start with `interface.py`, which has the three calls that the failover manager needs. `etcd/`
implements them for real clusters, and `sqlite.py` for nodes that all run on one machine. `open.py`
picks one from the config, and `membership.py` keeps etcd's members in step with the cluster's
nodes. No client's call to a service goes through the store.
"""
