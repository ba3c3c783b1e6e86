"""Long runs of checked work on a real cluster: under faults, or under load alone."""
