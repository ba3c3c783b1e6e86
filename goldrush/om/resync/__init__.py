"""Brings a mirror up to date while the volume serves, and has it admitted or dropped.

`mirror_sync.py` looks after one mirror for a whole epoch, and is the place to start. If the
primary's journal still reaches back to the last record that the two share, `journal_resync.py`
sends the missing records. Otherwise `full_resync.py` compares ranges of rows by their digests
(`comparison.py`), and sends the rows and blocks that differ.
"""
