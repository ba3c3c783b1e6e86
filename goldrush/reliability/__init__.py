"""Availability statistics and planning models, as plain functions that raise ValueError."""
