"""Checks whether a machine is fit to be a node or to mount, and says how to make it so.

Start at `examine`, which chooses the checks from the credentials that this machine holds. Each
other module checks one subject and yields the `Diagnosis` values of `findings`. No check changes
the machine.
"""
