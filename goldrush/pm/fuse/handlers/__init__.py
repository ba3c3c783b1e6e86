"""The handlers of FUSE requests. Each calls the process manager, and builds the kernel's reply.

Start with `operations`, which handles the requests that pyfuse3 decodes. `raw_handlers` handles
those that it does not. Both run under `interrupts`, which ends a request whose caller is killed,
and turns exceptions into error numbers.

The kernel checks most permissions before it sends a request, and `permissions` has the few rules
that it leaves to us. Where a request says too little about its caller, `callers` looks in /proc.

To add a call, parse its request in `transport/requests.py`, handle it here, and give
`ProcessManager` a method for it.
"""
