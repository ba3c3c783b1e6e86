"""Cases in which two mounts use the same files: cache coherence, locks and races.

Each module stands alone. Start with `coherence.py`: one mount changes, and the other must see it.
"""
