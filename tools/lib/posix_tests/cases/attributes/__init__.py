"""Cases about what an inode says of itself: permissions, times and extended attributes.

Each module stands alone. Each function in it that is marked with `@case` is one case.
"""
