"""Calls between processes: msgpack messages over mutual TLS.

An `Endpoint` (`message.py`) lists the messages of one kind of conversation, and the roles that may
start it. A `Dialer` connects to an `RpcServer`, the two exchange a handshake (`handshake.py`), and
each end then has a `Connection`. Either end may make calls or send one-way messages. They arrive in
the order in which they were sent.

Sending never blocks: what the socket does not take waits in the `Outbox`. Incoming messages go to a
`Handler` as plain callbacks, with no task for each, because a task switch would be a large part of
the cost of a small call. This layer never retries; `fom.client` does.

Bulk data is paced to the link's measured rate (`pacing.py`), and travels in pieces that small
messages can overtake (`bulk.py`).

Start with `message.py`, then read `connection.py`.
"""
