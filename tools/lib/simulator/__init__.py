"""Real nodes and mounts in one process, on a virtual clock, network and disk."""
