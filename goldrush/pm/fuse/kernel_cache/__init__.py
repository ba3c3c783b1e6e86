"""Tracks what the kernel has cached of the volume, and invalidates it in time.

The kernel caches attributes and names for as long as our replies allow, and pages until they are
dropped. `nodes` records what it has been given, and `handles` the files that are open.

Start with `cache`. Handlers build their replies through it, and the process manager calls it when
the primary recalls an inode. It leaves the hard part to `coherence`, which chooses the timeouts and
orders the invalidations so that none of them can deadlock, and to `purges`, which drops pages.

The other modules each make up for something that the kernel does without asking us. `moves` keeps
its paths right, `originals` lets us merge the whole pages that it writes back, and `offsets` keeps
the positions in its listings small.
"""
