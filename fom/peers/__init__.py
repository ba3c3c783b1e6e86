"""What each node knows about the others: whether they are alive, and the latest records.

`heartbeats.py` keeps a connection to every other node. It reports a node as lost when that falls
silent or refuses connections, and it tells which node is master. This is only evidence: the master
decides what to do about it, and no safety property depends on it.

`record_cache.py` holds the node's copy of the records. Updates come over the same connections, from
the master or from any peer that has them. Start with `heartbeats.py`.
"""
