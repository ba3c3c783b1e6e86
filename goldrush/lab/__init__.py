"""A whole cluster on this machine, and the means to break it."""
