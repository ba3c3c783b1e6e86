"""Carries requests from the kernel to the handlers, and replies and notifications back.

pyfuse3, on top of libfuse, mounts the file system and decodes the common requests. We reach past
its public interface in two places, for two reasons.

The first is that pyfuse3 lacks file locks, interrupts, fallocate and lseek, drops fields of other
requests, and cannot negotiate newer features. So `shim.c` is loaded ahead of libfuse, and replaces
the two functions with which pyfuse3 reads and processes a request. It reads every request into one
buffer, from which `requests` parses a typed value. It passes the opcodes that we handle ourselves
to `channel`, and all others on to libfuse. A mount refuses to start if the shim sees no request.

The second is speed: pyfuse3 wakes another trio task for each request, which costs more than most
handlers do. So `dispatcher` replaces the name `trio` inside pyfuse3, and schedules its loops with
trio's low-level interface. That depends on how pyfuse3's request loop is written, so run
`tests/mounted` before you allow a newer pyfuse3.

Start with `channel`. `wire` has the protocol's constants and the layouts of replies. Where a
request says too little about its caller, `callers` looks in /proc.
"""
