"""`tools/posix-tests`: a POSIX regression suite for any two mounts of one file system.

It uses only the standard library, so it also runs against other file systems. Start with `case.py`,
which says what a case is given, and then read any module in `cases/`. `runner.py` runs each case in
a process of its own, under a timeout, because a call to a hung mount never returns.
"""
