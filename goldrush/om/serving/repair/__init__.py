"""Online fsck: repairs the directory tree while mounts use it.

A scrub names the inodes that look wrong. `steps.py` works out each fix, and `repairer.py` applies
it as an ordinary record, after recalling cache leases as any change does. Start with `steps.py`.
"""
