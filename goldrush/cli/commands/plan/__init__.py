"""`goldrush plan`: predicted reliability, from the models in `goldrush.reliability`.

Start at `command`. `cluster_plan` takes a model's inputs from a running cluster's history.
"""
