"""Checked work on any mounts of one file system, to show what a fault costs their programs."""
