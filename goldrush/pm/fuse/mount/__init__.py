"""Starts, restarts and ends a mount.

A mount has two processes. The small `supervisor` holds the mount's descriptors and its shared
memory, and starts the serving process again if that dies. `daemon` starts the supervisor.

In the serving process, start with `server`, which has its life, and then `volume_mount`, which
connects to a volume, mounts it or takes it over, and serves the kernel. `supervision` is its link
to the supervisor. `runtime` has the files by which `goldrush remount` finds a mount, and a new
mount finds a dead one. `options` parses `-o`, `mountpoint` checks and clears the directory to mount
on, and `device` has the kernel mount.
"""
