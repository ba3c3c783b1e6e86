"""The kernel's side of a mount: it turns FUSE requests into calls on the process manager.

A request passes through the packages in this order. `transport/` reads it from /dev/fuse and parses
it. A method in `handlers/` calls the process manager and builds the reply. `kernel_cache/` notes
what that reply lets the kernel cache, so that it can be invalidated when another mount makes a
change. `mount/` puts these together, mounts and unmounts.

Start with `handlers/operations.py`, which has one method for each common request. Read
`kernel_cache/coherence.py` before you change a timeout or add an invalidation: the kernel holds
locks while it waits for a reply, and a careless invalidation deadlocks two mounts.
"""
