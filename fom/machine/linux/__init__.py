"""The `Machine` interfaces on a real Linux host. `machine.py` puts them together; start there.

For the disk, `disk.py` locks a plex's directory and runs blocking calls in threads, `file.py` and
`table.py` are its files and its SQLite database, and `aio_sync.py` syncs a file without a thread.

For the network, `network.py` makes TCP connections and `stream.py` adds TLS. `readiness.py` calls
readers back directly from the event loop; it is the one module that uses trio's private attributes,
and it explains why.
"""
