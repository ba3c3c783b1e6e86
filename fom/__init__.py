"""The failover manager: it keeps services running on a cluster of nodes, whatever their kind.

A service is the unit of failover; each Goldrush volume is one. A service has a plex (a copy) on one
to three nodes. One plex is the primary and answers clients, and the others are mirrors. Each change
of primary begins a new epoch. This package decides which plex is primary. How the plexes keep each
other up to date is the business of the kind of service (`model/host.py`).

Every node exchanges heartbeats with every other (`peers`). One node is elected master (`master`).
It alone changes the service records, by compare-and-swap in a consistent store (`store`), and it
pushes them to all nodes. Each node runs the plexes that the records give it (`node`, `workers`).
Clients follow the record of their service and send their calls to its primary (`client`).

Start with `model/service.py`, then read `master/failover.py` and `node/node.py`. A program that
wants failover for a service of its own needs only `api.py`.
"""
