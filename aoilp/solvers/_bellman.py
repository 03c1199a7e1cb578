"""Compiled Bellman operators, on values in the form  gain + h = min(cost + discount P h).

Of actions within ``tie`` of the best, each operator takes the first.
"""

import numpy as np

from aoilp._runtime import threads, watch
from aoilp._runtime.arrays import Floats, Ints, frozen
from aoilp._runtime.compiled import compiled
from aoilp.mdp._mdp import MDP

_STATES_PER_STEP = 1 << 22


def sweep(
    mdp: MDP, cost: Floats, discount: float, gain: float, h: Floats, choice: Ints, tie: float
) -> tuple[float, float]:
    """Update ``h`` and ``choice`` in the manner of Gauss-Seidel; return the range of changes."""
    ranges = []
    for begin in range(0, mdp.n_states, _STATES_PER_STEP):
        watch.checkpoint()
        part = mdp._order[begin : begin + _STATES_PER_STEP]
        arguments = (*mdp._kernel_arrays, part, frozen(cost), discount, gain, h, choice, tie)
        ranges.append(_backup(*arguments, update=True))
    return _overall(ranges)


def residual_range(
    mdp: MDP, cost: Floats, discount: float, gain: float, h: Floats, choice: Ints, tie: float
) -> tuple[float, float]:
    """Set ``choice`` greedily; return the range of  min(cost + discount P h) - gain - h."""

    def backup(begin: int, end: int) -> tuple[float, float]:
        part = mdp._order[begin:end]
        arguments = (*mdp._kernel_arrays, part, frozen(cost), discount, gain, h, choice, tie)
        return _backup(*arguments, update=False)

    backup(0, 0)  # compiles in this thread
    return _overall(threads.over_parts(backup, mdp.n_states))


def _overall(ranges: list[tuple[float, float]]) -> tuple[float, float]:
    return min(low for low, _ in ranges), max(high for _, high in ranges)


@compiled
def _backup(
    first: Ints,
    pairs: Ints,
    indptr: Ints,
    indices: Ints,
    data: Floats,
    states: Ints,
    cost: Floats,
    discount: float,
    gain: float,
    h: Floats,
    choice: Ints,
    tie: float,
    update: bool,
) -> tuple[float, float]:
    low, high = np.inf, -np.inf
    one = np.uint64(1)
    for state in states:
        best = chosen = np.inf
        best_pair = pairs[first[state]]
        for at in range(np.uint64(first[state]), np.uint64(first[state + one])):
            pair = pairs[at]
            total = 0.0
            for entry in range(np.uint64(indptr[pair]), np.uint64(indptr[pair + one])):
                total += data[entry] * h[indices[entry]]
            value = cost[pair] + discount * total
            best = min(best, value)
            if value < chosen - tie:
                chosen, best_pair = value, pair
        choice[state] = best_pair
        change = best - gain - h[state]
        if update:
            h[state] = best - gain
        if not abs(change) < np.inf:
            return -np.inf, np.inf
        low, high = min(low, change), max(high, change)
    return low, high
