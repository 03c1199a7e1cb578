"""Compiled Bellman operators, on values in the form  gain + h = min(cost + discount P h).

A later action displaces an earlier one only if it is better by more than ``tie``.
"""

import numpy as np

from aoilp._runtime import threads, watch
from aoilp._runtime.arrays import Floats, Ints, frozen, unsigned
from aoilp._runtime.compiled import compiled, inlined
from aoilp.mdp import MDP, layout_of

_STATES_PER_STEP = 1 << 22
_ONE = np.uint64(1)


def sweep(
    mdp: MDP, cost: Floats, discount: float, gain: float, h: Floats, choice: Ints, tie: float
) -> tuple[float, float]:
    """Update ``h`` and ``choice`` in the manner of Gauss-Seidel; return the range of changes."""
    ranges = []
    for begin in range(0, mdp.n_states, _STATES_PER_STEP):
        watch.checkpoint()
        part = layout_of(mdp).order[begin : begin + _STATES_PER_STEP]
        arguments = (
            *layout_of(mdp).kernel_arrays,
            part,
            frozen(cost),
            discount,
            gain,
            h,
            choice,
            tie,
        )
        ranges.append(_backup(*arguments, update=True))
    return _overall(ranges)


def greedy(
    mdp: MDP, cost: Floats, discount: float, gain: float, h: Floats, choice: Ints, tie: float
) -> tuple[float, float]:
    """Update ``choice`` alone; return the range of  min(cost + discount P h) - gain - h."""
    return _on_all_cores(mdp, layout_of(mdp).kernel_arrays, cost, discount, gain, h, choice, tie)


def policy_residuals(
    mdp: MDP, cost: Floats, discount: float, gain: float, h: Floats, choice: Ints
) -> tuple[float, float]:
    """Return the same range for the pairs in ``choice``."""
    arrays = (layout_of(mdp).one_each, unsigned(choice), *layout_of(mdp).kernel_arrays[2:])
    return _on_all_cores(mdp, arrays, cost, discount, gain, h, np.empty_like(choice), 0.0)


def _on_all_cores(
    mdp: MDP,
    arrays: tuple[Ints, Ints, Ints, Ints, Floats],
    cost: Floats,
    discount: float,
    gain: float,
    h: Floats,
    choice: Ints,
    tie: float,
) -> tuple[float, float]:

    def backup(begin: int, end: int) -> tuple[float, float]:
        arguments = (
            *arrays,
            layout_of(mdp).numbers[begin:end],
            frozen(cost),
            discount,
            gain,
            h,
            choice,
            tie,
        )
        return _backup(*arguments, update=False)

    backup(0, 0)  # compiles in this thread
    return _overall(threads.over_parts(backup, mdp.n_states))


def _overall(ranges: list[tuple[float, float]]) -> tuple[float, float]:
    return min(low for low, _ in ranges), max(high for _, high in ranges)


@inlined
def _expected(indptr: Ints, indices: Ints, data: Floats, pair: int, h: Floats) -> float:
    """Rows are short and never empty, and the loop that LLVM would make is tuned for long ones."""
    entry, end, total = np.uint64(indptr[pair]), np.uint64(indptr[pair + _ONE]), 0.0
    while True:
        total += data[entry] * h[indices[entry]]
        if entry + _ONE >= end:
            return total
        total += data[entry + _ONE] * h[indices[entry + _ONE]]
        entry += _ONE + _ONE
        if entry >= end:
            return total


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
    low, high, total = np.inf, -np.inf, 0.0
    for state in states:
        at, end = np.uint64(first[state]), np.uint64(first[state + _ONE])
        chosen = pairs[at]
        best = cost[chosen] + discount * _expected(indptr, indices, data, chosen, h)
        at += _ONE
        while at < end:
            pair = pairs[at]
            value = cost[pair] + discount * _expected(indptr, indices, data, pair, h)
            chosen = pair if value < best - tie else chosen
            best = value if value < best else best
            at += _ONE
        choice[state] = chosen
        change = best - gain - h[state]
        if update:
            h[state] = best - gain
        low, high = change if change < low else low, change if change > high else high
        total += change  # comparisons would pass over a NaN
    return (low, high) if abs(total) < np.inf else (-np.inf, np.inf)
