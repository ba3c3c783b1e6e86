"""The two roles of a plex, and the switch between them.

`runner.py` runs one role at a time. A plex becomes the primary (`primary.py`) when the service
record names its node, and a mirror (`mirror.py`) when a primary of a recent enough epoch connects.
A later epoch always ends the role of an earlier one.

A failover is the end of a mirror's role and the start of a primary's, so read `runner.py` and then
`PrimaryRole.run`. `interim.py` serves read-only while a lone plex rebuilds its metadata.
"""
