"""A whole cluster on this machine, and the means to break it.

A lab's hosts are sets of ordinary processes, which `processes` recognises by a mark in their
environment. In a lab with cables, each host also has a network namespace (`network`). No daemon
keeps the lab's state: each command finds it again in the lab's directory and in the kernel.

Start at `lifecycle`, which brings a lab up and down. `faults` stops or slows a host, `links` spoils
its network link, and `disks` gives it a disk that can hang.
"""
