"""Goldrush: a fault-tolerant shared POSIX file system."""
