"""What a mount's serving process leaves for the next one, so that it may die at any moment.

The process keeps a `log` of small `notes` in memory that its supervisor holds too. The notes say
what the next process cannot learn from the primary or the kernel: the session's identity and locks,
the changes that are in flight, and the inodes and files that the kernel has been given.

The next process reads the log, attaches under the same session as after a failover, and handles
the kernel's unanswered requests again. `inherited` makes sure that their changes happen once.
docs/restarts.md describes the whole design.
"""
