"""`tools/check-upgrade`: can a released cluster be upgraded to the working tree, and back?

Each release is installed from git history, and makes a lab with cables and real etcd. The lab's
hosts are then restarted with one version or the other, as an operator would do it.

Start with `stages.py`, which is the whole story in order. `mixed_lab.py` restarts hosts and runs
commands with a chosen version. `sample_tree.py` writes files of every kind, and compares them.
The released commits are listed in `tools/lib/common/releases.py`.
"""
