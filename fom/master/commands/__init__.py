"""Carries out operators' orders. Each function changes a `Transaction`, or raises Refused.

`services.py` creates, changes and restores services, `trash.py` deletes and undeletes them, and
`nodes.py` keeps the list of nodes and the revocations. Each can be read by itself.
"""
