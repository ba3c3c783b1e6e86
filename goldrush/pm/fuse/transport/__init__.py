"""Carries requests from the kernel to the handlers, and replies and notifications back.

We speak the kernel's protocol (see <linux/fuse.h>) ourselves, and use no FUSE library. A library
would hide what a mount needs in order to outlive its process: the requests that have been read but
not answered, and the moment of each reply.

Start with `dispatcher`. It has `shim.c` read each request into one of the `slots`, which are in
memory that outlives the process. `requests` parses it into a typed value, a handler builds the
reply's body with `replies`, and `channel` writes that. `wire` has the protocol's constants. Where a
request says too little about its caller, `callers` looks in /proc.
"""
