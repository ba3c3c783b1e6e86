"""The present state of a plex: the last checkpoint, plus the journal records that followed it.

`overlay` holds those newer records in memory. `rows` applies each record to the overlay, and
answers a lookup from the overlay first and the checkpoint second; start reading there. `reader`
does the same for blocks, and verifies each block that comes from the disk. `direct_writes` lets
large sequential writes bypass the journal.
"""
