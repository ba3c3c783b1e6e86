"""Checks whether a machine is fit to be a node or to mount, and says how to make it so."""
