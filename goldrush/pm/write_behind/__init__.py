"""The mount's side of `-o writeback`. docs/write-behind.md describes the protocol.

Start with `changer.py`, which answers a change from memory if it can. It plans the change on the
cache with `planning.py`, and `acquiring.py` asks for the leases that it lacks. The queue itself is
`goldrush.pm.session.stream`, because every other call of the session has to wait for it.
"""
