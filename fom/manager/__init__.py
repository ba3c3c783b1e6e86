"""What every node runs: heartbeats, its copy of the records, and its plexes."""
