"""What `--json` prints and the console fetches, built from the answers of `fom`.

These structs translate the failover manager's words (service, plex) into the user's (volume, copy).
Scripts depend on their fields and values, so add to them but never rename. `cluster` is the status,
and `ledger` is the measured availability.
"""
