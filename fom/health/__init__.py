"""Finds hosts that are sick rather than dead.

Heartbeats are tiny, so they pass through a wrong MTU, a lossy cable or a starved machine while no
real work does. This package measures work of a real size, and compares hosts with each other.

Each node probes a few neighbours (`prober.py`), and suspects one that stays far slower than the
rest (`links.py`). It also times its own disk (`vitals.py`). Both results ride on its heartbeats,
which still get through. From the heartbeats, every node works out the same verdict (`verdict.py`).

No one node is trusted to act, because the master or etcd's leader may be the sick one. So the
healthy nodes stop following a sick master, a sick node gives up leading etcd (`monitor.py`), and
the master moves volumes away (`fom/master/eviction.py`). All of those moves are safe whatever the
verdict is. A wrong one costs a pause and a copy, and never a write. Start with `verdict.py`.
"""
