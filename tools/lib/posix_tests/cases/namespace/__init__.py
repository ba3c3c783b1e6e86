"""Cases about names: creating, linking, renaming, listing and removing them.

Each module stands alone. Start with `names.py`, which has the plainest cases.
"""
