"""Availability statistics and planning models, as plain functions that raise ValueError.

Measured availability starts at `fleet`. It takes reports (`report_file`), differences and filters
them (`reports`), and gives ratios with standard errors (`estimates`).

The predictions are Markov models: `copies` for a volume, `metadata` for attributes pages, and
`array` for a disk array with `fuzzy` inputs. docs/reliability.md states each model. Nothing here
imports the file system.
"""
