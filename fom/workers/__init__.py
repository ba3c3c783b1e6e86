"""Runs plexes in worker processes, away from the node's heartbeats and from other disks."""
