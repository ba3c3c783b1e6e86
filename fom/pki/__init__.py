"""Certificates: who may talk to the cluster, and in which role.

A cluster has two certificate authorities (`authority.py`). One signs for nodes, administrators and
mounts. The other signs only for the nodes' etcd members, so that a mount's credential cannot reach
etcd. Their keys stay in the administrator's bundle.

A bundle is a directory with a config and one holder's credentials. Start with `bundles.py`, which
issues and renews them. A running node does not import this package.
"""
