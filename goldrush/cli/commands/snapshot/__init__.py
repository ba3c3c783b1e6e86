"""`goldrush snapshot`. `command` has the group, and `streams` has its `send` and `receive`."""
