"""Runs Goldrush on real virtual machines, with Debian's own kernel and systemd.

Every other test shares one kernel and one page cache among all hosts. Here each has its own, so a
power cut really loses what was not synced, and a stale page on a client is really stale.

`image.py` builds the guests' disk and the packages, and `machines.py` boots guests under QEMU on a
network that leads nowhere else. `deployment.py` installs a cluster by the commands in the manual.
`stages.py` then breaks it in one way after another, under the checked load of `load.py`, and is
the place to start. `posix.py` runs the POSIX suite.

`vagrant.py` runs vagrant/ instead, with a box made from the same image, under `libvirt.py`.
"""
