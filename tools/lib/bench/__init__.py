"""`tools/bench`: the source of the figures in `docs/performance.md`.

Start with `__main__.py`, which has one command for each measurement and one module behind each.
For `files`, `work.py` defines the kinds of work and checks their results, and `compare.py` has the
file systems take turns, so that a busy moment on the machine slows them all alike.
"""
