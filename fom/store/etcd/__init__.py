"""The store in etcd: its client, and the etcd member that a voter runs.

The client has three layers. `http.py` talks to the JSON gateway of one member, `gateway.py` races a
request among all members, and `store.py` makes a repeated request take effect once.

`member.py` supervises this node's etcd process (`process.py`). With no data on disk it must either
found a cluster or rejoin one, and `founding.py` tells which. `cluster.py` changes the membership.
Start with `store.py` for the client, and `member.py` for the rest.
"""
