"""Runs plexes in worker processes, away from the node's heartbeats and from other disks.

A spawner process (`spawner.py`) forks workers on request, and the `Pool` assigns plexes to them. In
the node, `kind.py` stands in for the plex. In the worker, `remote_host.py` stands in for the node.
The two exchange `messages.py` over a socket pair.

The node accepts a client's connection and passes the socket to the worker before TLS begins
(`fd_channel.py`), so no client's data goes through the node's own process. Start with `kind.py`.
"""
