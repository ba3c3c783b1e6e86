"""Refuses model inputs that cannot be true."""

from fractions import Fraction


def within(name: str, value: float | Fraction, low: float, high: float) -> None:
    # Written so that NaN fails too.
    if not low <= value <= high:
        shown = f"{value:g}" if isinstance(value, float) else str(value)[:30]
        raise ValueError(f"{name} cannot be {shown}; give a value from {low:g} to {high:g}")
