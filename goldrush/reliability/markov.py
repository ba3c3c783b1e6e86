"""The mean time until a continuous-time Markov chain is absorbed."""

from collections.abc import Hashable, Mapping
from fractions import Fraction
from typing import TypeVar

State = TypeVar("State", bound=Hashable)
Number = TypeVar("Number", float, Fraction)


def mean_time_to_absorption(rates: Mapping[State, Mapping[State, Number]]) -> Number:
    """`rates[a][b]` is the rate from a to b. Start in the last key; a state that is no key absorbs.

    States are folded into their neighbours one by one. A state's rate of leaving is always the sum
    of its remaining rates, never a difference, so nothing cancels: fractions give the exact answer
    and floats keep their precision, where a linear solver's would even lose its sign.
    """
    exits = {state: dict(row) for state, row in rates.items()}
    # The equation of a state s is: sum(exits[s]) * T[s] = spent[s] + sum(rate * T[next]).
    zero = 0 * next(iter(next(iter(exits.values())).values()))
    spent = dict.fromkeys(exits, zero + 1)
    *others, start = exits
    for gone in others:
        onward = exits.pop(gone)
        leaving = sum(onward.values(), zero)
        for state, row in exits.items():
            if gone in row:
                share = row.pop(gone) / leaving
                spent[state] += share * spent[gone]
                for target, rate in onward.items():
                    if target != state:
                        row[target] = row.get(target, zero) + share * rate
    return spent[start] / sum(exits[start].values(), zero)
