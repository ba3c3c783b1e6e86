"""Quotas: `boundaries` has what a volume stores about them, and `calls` the operator's calls."""
