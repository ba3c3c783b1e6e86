"""The handlers of FUSE requests. Each calls the process manager, and builds the kernel's reply.

Start with `operations`, which handles most requests, and leaves the longer jobs to `opening` and
`writes`. `locking` handles locks and closing. All run under `interrupts`, which ends a request
whose caller is killed, turns exceptions into error numbers, and keeps requests behind any
`late_writes`.

The kernel checks most permissions before it sends a request, and `permissions` has the few rules
that it leaves to us.

To add a call, parse its request in `transport/requests.py`, handle it here, and give
`ProcessManager` a method for it.
"""
