"""Checked work on any mounts of one file system, to show what a fault costs their programs.

One worker process for each mount makes calls that fail if they are lost or done twice (`work`), and
appends numbered lines to a shared file. Only workers touch a mount, so a hung mount cannot hang the
drill. Afterwards `audit` compares what each mount shows with what the workers were told had
succeeded.

Start at `run`, which is one drill. `workload` keeps the workers running, and the soak and the
benchmarks use it too.
"""
