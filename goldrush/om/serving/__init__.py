"""Answers mounts, on the primary.

`server.py` accepts connections and dispatches calls. Reads go to `queries.py`, changes to
`changes.py`, and file locks to `locks.py`. What they share for one epoch is in `state.py`.

Nothing here waits inside a task. A handler either finishes or leaves a callback, and starts again
from the top when that runs. So each call sees one state of the volume, and there are no mutexes.

Three protocols live here. Sessions (`session_table.py`) say which mounts exist. Cache leases
(`leases.py`) keep the mounts' caches coherent. Intents (`intents.py`, `rules.py`) let a new primary
tell whether a retried call has already happened. Start with `changes.py`.
"""
