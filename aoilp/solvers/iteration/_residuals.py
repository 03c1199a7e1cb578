"""Bellman residuals (the slacks of the primal LP), with bounds on their rounding errors.

For values (gain, h), a pair of state s with cost c and n transitions has the residual

    c - gain - (1 - discount) h[s] + discount sum_j p[j] (h[j] - h[s]).

In this form, adding a constant to h loses no digits. The error bound is the standard one for a sum
(Higham, "Accuracy and Stability of Numerical Algorithms"). Each term passes through at most n + 6
roundings, and a row's probabilities are within n + 10 roundings of a row that sums to exactly 1. A
rounding errs by at most EPSILON / 2. So the error of a residual is at most (n + 8) EPSILON times
the sum of its terms' absolute values. This is called its *allowance*.
"""

from functools import partial
from typing import Any

import numpy as np

from aoilp._runtime.arrays import Floats, Ints, frozen
from aoilp._runtime.compiled import in_place, inlined, vectorized
from aoilp._runtime.tolerances import EPSILON, PLATEAU
from aoilp.chains import Values, has_runs
from aoilp.mdp import MDP, layout_of
from aoilp.solvers.iteration._bellman import Iterate, StateRanges

_ONE = np.uint64(1)


def residual_range(at: Iterate, cost: Floats) -> tuple[float, float]:
    """Return a lower bound on all residuals, and an upper bound on those of the chosen pairs."""
    return _scan(at, cost, np.empty(0), np.empty(0))


def reduced_costs(at: Iterate, cost: Floats) -> tuple[Floats, Floats]:
    """Return each pair's residual rounded down, and its allowance for rounding."""
    reduced, allowances = np.empty(len(cost)), np.empty(len(cost))
    _scan(at, cost, reduced, allowances)
    return reduced, allowances


def advantages(mdp: MDP, cost: Floats, discount: float | Floats, values: Values) -> Floats:
    """Return how much each pair costs beyond its state's value; infinite if it raises the gain."""
    later = mdp.transitions @ values.relative
    excess = cost + discount * later
    excess -= (values.relative + values.gain)[mdp.pair_state]
    if isinstance(gain := values.gain, np.ndarray):
        rise = mdp.transitions @ gain - gain[mdp.pair_state]
        excess[rise > PLATEAU * (mdp.transitions @ np.abs(gain))] = np.inf
    return excess


def best_pairs(mdp: MDP, scores: Floats) -> Ints:
    """Return the first pair of least score in each state."""
    layout = layout_of(mdp)

    def least(per_pair: Floats) -> Floats:
        return np.minimum.reduceat(per_pair[layout.pairs], layout.first[:-1].astype(np.intp))

    is_least = scores == least(scores)[mdp.pair_state]
    return least(np.where(is_least, np.arange(mdp.n_pairs), np.inf)).astype(np.int32)


def _scan(at: Iterate, cost: Floats, reduced: Floats, allowances: Floats) -> tuple[float, float]:
    iterate = at.relative, at.choice, at.discount, at.gain
    arrays = layout_of(at.mdp).kernel_arrays, frozen(cost), iterate, reduced, allowances
    scan = partial(_residuals, *arrays, has_runs(at.mdp.transitions), EPSILON)
    parts = StateRanges(at.mdp).map(scan)
    return min(least for least, _ in parts), max(most for _, most in parts)


@inlined
def _difference(value: float, own: float) -> float:
    """The proof needs this subtraction as written, so it is kept from being reassociated."""
    return value - own


@vectorized
def _run_sums(
    data: Floats, begin: Any, h: Floats, first: Any, length: Any, own: float
) -> tuple[float, float]:
    """Return the sum of p[j] (h[j] - own) and that of its absolute terms, for consecutive j.

    The ``length`` probabilities start at ``data[begin]``, and the values at ``h[first]``.
    """
    total = size = 0.0
    for at in range(length):
        term = data[begin + at] * _difference(h[first + at], own)
        total, size = total + term, size + abs(term)
    return total, size


@in_place
def _residuals(
    mdp: tuple[Ints, Ints, Ints, Ints, Floats],
    cost: Floats,
    iterate: tuple[Floats, Ints, float, float],
    reduced: Floats,
    allowances: Floats,
    has_runs: bool,
    epsilon: float,
    begin: int,
    end: int,
) -> tuple[float, float]:
    """Return `residual_range` for the states from ``begin`` up to ``end``.

    Args:
        mdp: The pairs of state s are ``pairs[first[s]:first[s + 1]]``. The other three arrays are
            the transition matrix in CSR form, with a row for each pair.
        cost: Each pair's cost.
        iterate: The fields of the `Iterate`.
        reduced, allowances: Unless empty, they receive the result of `reduced_costs`.
        has_runs: Whether to look for rows with consecutive columns, which are summed faster.
        epsilon: The machine epsilon.
    """
    (first, pairs, indptr, indices, data), (h, choice, discount, gain) = mdp, iterate
    least, most, everything = np.inf, -np.inf, 0.0
    for state in range(np.uint64(begin), np.uint64(end)):
        own, chosen = h[state], np.uint32(choice[state])
        decay = (1 - discount) * own
        for at in range(np.uint64(first[state]), np.uint64(first[state + _ONE])):
            pair = pairs[at]
            entry, stop = np.uint64(indptr[pair]), np.uint64(indptr[pair + _ONE])
            roundings, total, size = stop - entry + 8.0, 0.0, 0.0
            if has_runs and indices[stop - _ONE] - np.uint64(indices[entry]) == stop - _ONE - entry:
                successor = np.uint64(indices[entry])
                total, size = _run_sums(data, entry, h, successor, stop - entry, own)
                entry = stop
            while entry < stop:
                term = data[entry] * (h[indices[entry]] - own)
                total, size, entry = total + term, size + abs(term), entry + _ONE
            residual = cost[pair] - gain - decay + discount * total
            allowance = roundings * epsilon * (abs(cost[pair]) + abs(gain) + abs(decay) + size)
            low, high = residual - allowance, residual + allowance
            if len(reduced):
                reduced[pair], allowances[pair] = low, allowance
            least = low if low < least else least
            most = high if pair == chosen and high > most else most
            everything += allowance  # the sum detects a NaN, which comparisons would miss
    return (least, most) if everything < np.inf else (-np.inf, np.inf)
