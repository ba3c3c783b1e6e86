"""What several tools share.

`launch.py` turns errors into messages, and `lab.py` runs commands in a lab. `releases.py` lists the
released commits and installs any commit. `lockers.py` is a load that checks locks across mounts.
"""
