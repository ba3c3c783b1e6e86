"""The read-only web page that `goldrush console` serves.

Start at `site`, which maps each path to a file in `static/` or to a feed. `feeds` fetches the
status, the events and the availability from the cluster, and shares one answer among all viewers.
The page polls those feeds, and is plain JavaScript with no build step.
"""
