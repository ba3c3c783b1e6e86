"""The process manager, which is the 1996 paper's name for the client: one mount of one volume.

Start with `manager.py`. Its `ProcessManager` has one method for each file system call. A method
answers from `cache/` while the mount holds a lease, and otherwise sends a call through `session/`,
which also keeps everything that a new primary must be told after a failover. `prefetch/` reads file
data before it is asked for. None of this knows about FUSE, so the simulator runs it unchanged.

`fuse/` connects a `ProcessManager` to the kernel. The kernel is a second cache on top of ours, and
the process manager invalidates it through the small interface in `kernel.py`. `block/` puts a loop
device over a private mount, for raw volumes.

docs/serving.md describes the protocol between a mount and the primary.
"""
