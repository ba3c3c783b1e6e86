"""What happens in a simulated world: a cluster, programs on its mounts, and faults.

Start with `run.py`. `cluster.py` starts the real nodes and mounts, and is what tests use too.
`workload.py` runs the random programs of `program.py`, and `mounts.py` records each of their calls.

To add a fault, write it in `faults.py`; `schedule.py` decides when it begins and on which host. If
the promises allow an error or a loss after it, say so through `exemptions.py`. To show that a bug
would be found, plant it in `plants.py`.
"""
