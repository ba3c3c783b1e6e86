"""Small parts that know nothing about the cluster, and that every other package may use.

`errors.py` has `UserError`, the only exception that is shown to people without a traceback.
`units.py` and `text.py` read what people type and save, and `files.py` writes small files durably.
`identity.py`, `credential.py` and `bundle_files.py` say who a process is and which files prove it.
`wakeup.py` and `backoff.py` are the two ways in which tasks wait, and `timings.py` holds the
cluster's timeouts. Each module can be read by itself.
"""
