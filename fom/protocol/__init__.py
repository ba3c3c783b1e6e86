"""The messages of the failover manager itself.

`messages.py` defines three endpoints: `PEER` between nodes, `DIRECTORY` for clients that look for a
primary, and `ADMIN` for operators. A message is encoded as an array that begins with its class
name, and nodes of different releases must understand each other. So a renamed class keeps its old
`tag`, and a new field goes last and has a default. `tests/stored` checks both.
"""
