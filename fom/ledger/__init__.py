"""The availability ledger: each service's time in service, and its outages with their causes.

The ledger is computed from the master's events. `fold.py` applies one event at a time to the
accounts (`records.py`). `outages.py` opens and closes outages, and `attribution.py` gives each a
cause, which it may revise when the node comes back. `clock.py` measures time across changes of
master. `storage.py` keeps the result in the store, and `statement.py` presents it.

The task that drives all this is `fom/master/ledger_writer.py`. Start with `records.py`.
"""
