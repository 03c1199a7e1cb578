"""One Bellman backup for each slot, from the last slot to the first."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, Ints, frozen
from aoilp._runtime.compiled import in_place, vectorized
from aoilp.chains import has_runs
from aoilp.mdp import MDP, layout_of
from aoilp.solvers.iteration._bellman import on_all_cores

_ONE = np.uint64(1)


def backward_pass(
    mdp: MDP, sizes: Ints, cost: Floats, discount: float, choices: Ints
) -> Iterator[Floats]:
    """Yield each slot's values, last slot first, and fill in its row of ``choices``.

    Slot t has the first ``sizes[t]`` states.
    """
    arrays = (*layout_of(mdp).kernel_arrays, has_runs(mdp.transitions), frozen(cost), discount)
    values, next_values = np.zeros((2, mdp.n_states))

    def backup(begin: int, end: int) -> None:
        _backup(*arrays, next_values, values, row, begin, max(min(end, size), begin))

    for slot in reversed(range(len(sizes))):
        watch.checkpoint(f"Solving: slot {slot:,}")
        values, next_values, row, size = next_values, values, choices[slot], int(sizes[slot])
        on_all_cores(mdp, backup)
        yield values[:size]


@vectorized
def _run_sum(data: Floats, begin: Any, x: Floats, first: Any, length: Any) -> float:
    """Return the dot product of ``data[begin:][:length]`` and ``x[first:][:length]``."""
    total = 0.0
    for at in range(length):
        total += data[begin + at] * x[first + at]
    return total


@in_place
def _backup(
    first: Ints,
    pairs: Ints,
    indptr: Ints,
    indices: Ints,
    data: Floats,
    has_runs: bool,
    cost: Floats,
    discount: float,
    next_values: Floats,
    values: Floats,
    choice: Ints,
    begin: int,
    end: int,
) -> None:
    """Do one slot's Bellman backup for the states from ``begin`` up to ``end``.

    Args:
        first, pairs: The pairs of state s are ``pairs[first[s]:first[s + 1]]``.
        indptr, indices, data: The transition matrix in CSR form, with a row for each pair.
        has_runs: Whether to look for rows with consecutive columns, which are summed faster.
        cost: Each pair's cost.
        next_values: Each state's value in the next slot.
        values, choice: The output: each state's value and best pair in this slot.
    """
    for state in range(np.uint64(begin), np.uint64(end)):
        least, best = np.inf, pairs[first[state]]
        for at in range(np.uint64(first[state]), np.uint64(first[state + _ONE])):
            pair = pairs[at]
            entry, stop, total = np.uint64(indptr[pair]), np.uint64(indptr[pair + _ONE]), 0.0
            if has_runs and indices[stop - _ONE] - np.uint64(indices[entry]) == stop - _ONE - entry:
                total = _run_sum(data, entry, next_values, np.uint64(indices[entry]), stop - entry)
                entry = stop
            while entry < stop:
                total, entry = total + data[entry] * next_values[indices[entry]], entry + _ONE
            value = cost[pair] + discount * total
            best = pair if value < least else best
            least = value if value < least else least
        values[state], choice[state] = least, best
