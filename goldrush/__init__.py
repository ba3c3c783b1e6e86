"""Goldrush: a fault-tolerant shared POSIX file system, built on the failover manager `fom`.

A program's call goes from the kernel to `pm` (the process manager, which is the mount), and from
there, as a message of `protocol`, to `om` (the object manager) on the volume's primary. There `fs`
turns it into one journal record, which `om` sends to the mirrors, and which `volume` stores on each
node. docs/architecture.md follows one write and one failover through those files.

The other packages are for operators: `cli`, `console`, `doctor`, `drill`, `lab` and `metrics`.
"""

VERSION = "0.1.0"  # as in pyproject.toml; reading the installed metadata would slow every mount
