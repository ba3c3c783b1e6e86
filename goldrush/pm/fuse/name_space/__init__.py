"""`goldrush mount / PATH`: every volume as a directory, each a mount of its own when it is used.

The *top* is a small FUSE file system with one empty *placeholder* directory for each volume. A call
that reaches a placeholder waits while the volume is mounted over it, and then goes on in it.
One serving process has all these mounts, and an unused volume costs next to nothing.

Start with `top`, which answers the kernel for the top, and decides when a volume is needed.
`volumes` mounts and unmounts them, through the child processes of `helpers`. `listers` keeps a
listing of the top from mounting every volume, and from waiting for one that is unavailable.
"""
