"""`tools/simulate`: the real nodes and mounts in one process, under random faults, from a seed.

The product reaches the clock, the network and the disk only through `fom.machine.Machine`. `world/`
implements those in memory and on virtual time, so a seed replays exactly. `scenario/` starts a
cluster in such a world, runs programs on its mounts, and injects faults. `checker/` then judges the
history of calls and answers against its own model of a file system.

Start with `scenario/run.py`, which takes one seed from start to verdict.
"""
