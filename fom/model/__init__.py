"""The plain values that the rest of the failover manager passes around. They do no I/O.

Start with `service.py`: the service record, and the changes that a primary may ask for.
`records.py` has the rest of what the master stores, `orders.py` what it can be asked to do, and
`events.py` its log of what it did. `status.py` is what operators see. `host.py` is the interface
between the failover manager and a kind of service.

Most of these structs are stored or sent under their field names, so a renamed field must keep its
old spelling with `name=`.
"""
