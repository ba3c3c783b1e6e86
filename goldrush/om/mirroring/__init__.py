"""The commit path: sends the primary's records to its mirrors, and says when they are safe.

`log.py` appends each record to the primary's journal and forwards it over a `link.py` to each
mirror. A record is committed once every mirror in the ack set has acknowledged it, and stable once
it is on all their disks. `mirror_set.py` owns the ack set. Mirrors also give the primary short read
leases, so that a primary that has been replaced cannot answer with stale data.

The decisions are plain functions in `rules.py`, where the simulator plants its bugs. Start there,
and go on with `log.py`. The mirror's side is `goldrush/om/roles/mirror.py`.
"""
