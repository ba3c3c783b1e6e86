"""File locks across mounts: `locks` grants them, and `lock_table` says who holds which."""
