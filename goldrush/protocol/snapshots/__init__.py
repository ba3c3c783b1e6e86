"""What snapshots store (`snapshot_rows`, `hidden`), and an operator's calls (`snapshot_calls`)."""
