"""What a mount remembers of the volume, so that it can answer without asking the primary.

Start with `inodes`, which holds attributes, names and extended attributes. They are true while the
mount's lease lasts, and the primary recalls them before another mount changes them. `chunks` holds
file data that the kernel has not asked for yet. All other file data is cached by the kernel alone.
"""
