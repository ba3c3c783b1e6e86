"""What the one elected node runs: it alone changes the records, and it logs why.

A node becomes master by compare-and-swap of one key in the store (`election.py`). Every later write
swaps that key again (`record_store.py`), so a deposed master cannot write.

The master runs one loop (`master.py`). It builds a `ClusterView` from heartbeats and reports,
gathers changes in a `Transaction`, commits that in one write, and only then tells the nodes.

The decisions are plain functions of the view and the records: `failover.py` picks primaries,
`copies.py` and `placement.py` place plexes, `asks.py` answers primaries, and `commands/`
carries out operators' orders. Start with `failover.py`, then read `master.py`.
"""
