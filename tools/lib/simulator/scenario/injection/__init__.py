"""The faults that a seed can meet. `schedule` draws them, and `faults` has the basic ones."""
