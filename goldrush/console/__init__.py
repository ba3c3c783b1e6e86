"""The read-only web page that `goldrush console` serves.

Start at `site`, which maps each path to a file in `static/` or to a feed. `feeds` fetches the
status, the events and the availability from the cluster, and shares one answer among all viewers.
`history` samples the load for the graphs, and `volume_page` has the tables of a volume's page.
The page polls those feeds, and is plain JavaScript with no build step.
"""
