"""`goldrush availability`: measured uptime, from this cluster's ledger or a fleet's reports.

Start at `command`. `tables` prints the results, and `report_files` reads and appends to CSV files.
The statistics are in `goldrush.reliability`.
"""
