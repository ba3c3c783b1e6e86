"""The primary's side of `-o writeback`. docs/write-behind.md describes the protocol.

Start with `../terms.py`, the table of exclusive leases, which every other call consults.
`grants.py` answers a mount that asks for leases, and `batches.py` applies the changes that it has
queued.
"""
