"""`tools/soak`: long runs of checked work on a real cluster, under faults or under load alone.

Start with `run.py`, which runs the work and judges the outcome. `faults.py` causes and undoes one
fault at a time. `storm.py` is heavy load, during which nothing may fail over. `resources.py` looks
for memory and descriptors that keep growing.
"""
