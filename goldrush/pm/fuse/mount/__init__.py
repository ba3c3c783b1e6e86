"""Starts and ends a mount.

Start with `session.serve`. It connects to the volume, mounts, serves the kernel until the volume is
unmounted or a signal arrives, and cleans up. `options` parses `-o`, `mountpoint` checks and clears
the directory to mount on, and `daemon` moves the process into the background.
"""
