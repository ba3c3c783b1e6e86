"""The code behind the scripts in `tools/`, with one package for each script.

Each package's `__main__.py` is its command line, and the place to start reading. `common/` holds
what several of them share. The tests also use `simulator/`, to run clusters on a virtual clock.
"""
