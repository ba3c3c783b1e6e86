"""Cases about the bytes in files: reads, writes, appends, holes, mappings and byte-range locks.

Each module stands alone. Start with `data.py`, which has the plainest cases.
"""
