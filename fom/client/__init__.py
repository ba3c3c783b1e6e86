"""What clients and operators use to reach the cluster.

A client of a service holds a `Binding`. Its `ServiceLocator` watches the service record through a
few nodes, and so learns of a new primary as soon as they do. The binding connects to that primary,
and `Calls` keeps each call until some primary has answered it. A call can therefore arrive twice,
and the service must recognise the repeat.

An operator's program holds an `Admin`, which sends orders to the master through any node.

Start with `binding.py`.
"""
