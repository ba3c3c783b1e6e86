"""The kernel's side of a mount: FUSE requests in, calls on the process manager out."""
