"""The store: the few records that the cluster must agree on, changed only by compare-and-swap."""
