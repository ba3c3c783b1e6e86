"""The store in etcd: its client, and the member that a node runs."""
