"""Simulated hosts, with their processes, clocks, network, disks and store.

Start with `world.py`. `World.process` builds a `Machine` from `SimClock`, `SimNetwork` and
`SimDisk`, which is where mypy checks them against the product's interfaces. Time passes only when
every task is asleep: `clock.py` then jumps to the next event. `scheduler.py` makes trio's order of
tasks depend on the seed alone, and keeps the tasks of a frozen or dead process from running.

`network.py` holds the links and their faults, and `stream.py` one TCP connection. Hooks see each
message as a `SimFrame`, and may hold it, break its connection or crash its sender. `disk.py` and
`file_content.py` track which bytes are durable, so that a power cut can lose the others.
"""
