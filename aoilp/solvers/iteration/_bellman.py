"""Bellman backups in Gauss-Seidel or Jacobi sweeps: the improvement step of policy iteration.

See Puterman, "Markov Decision Processes", on value iteration and its variants. Under both criteria,
values are stored as a gain and relative values h, and the Bellman equation is

    gain + h = min(cost + discount P h).

With a discount near 1, this form keeps digits that the plain values would lose.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from aoilp._runtime import threads, watch, work
from aoilp._runtime.arrays import Floats, Ints, frozen, unsigned
from aoilp._runtime.compiled import in_place, inlined, vectorized
from aoilp._runtime.tolerances import SWEEP_NOISE, TIE
from aoilp.chains import LONG_ROW, Values, has_runs
from aoilp.mdp import MDP, layout_of

Result = TypeVar("Result")

_STATES_PER_STEP = 1 << 22
_ENTRIES_PER_UNIT, _RUN_ENTRIES_PER_UNIT = 8, 64
# A model with more transitions than this gets Jacobi sweeps on all cores, unless the order of its
# states helps Gauss-Seidel (benchmarks `random`, `dense`).
_THREADED_ENTRIES = 100_000
_SAMPLED_ENTRIES, _MOSTLY = 499, 0.62
_ONE, _TWO, _THREE, _FOUR = map(np.uint64, (1, 2, 3, 4))


@dataclass
class Iterate:
    """The current iterate of policy iteration: a gain, relative values, and each state's pair."""

    mdp: MDP
    discount: float
    gain: float
    relative: Floats
    choice: Ints

    @classmethod
    def blank(cls, mdp: MDP, discount: float) -> "Iterate":
        layout = layout_of(mdp)
        first_pairs = layout.pairs[layout.first[:-1]].view(np.int32)
        return cls(mdp, discount, 0.0, np.zeros(mdp.n_states), first_pairs)

    def forget_values(self) -> None:
        self.gain, self.relative = 0.0, np.zeros(len(self.choice))

    @property
    def values(self) -> Values:
        return Values(self.gain, self.relative)

    @property
    def rate(self) -> float:
        return self.values.rate_from_start(self.mdp, self.discount)


@dataclass(frozen=True)
class Accuracy:
    """A target for the residuals: ``tolerance`` times ``scale``, or times the rate by default."""

    tolerance: float
    scale: float | None = None

    def goal(self, rate: float) -> float:
        return self.tolerance * abs(rate if self.scale is None else self.scale)


class Sweeper:
    """Updates values and choices by Gauss-Seidel, or by Jacobi if the state order does not help."""

    def __init__(self, mdp: MDP) -> None:
        self._layout = layout_of(mdp)
        self._is_jacobi = mdp.transitions.nnz > _THREADED_ENTRIES and not _is_ordered(mdp)

    def sweep(
        self,
        at: Iterate,
        cost: Floats,
        tie: float,
        number: int = 0,
        keep: bool = False,
        pinned: int = -1,
    ) -> tuple[float, int]:
        """Sweep once over the states: forwards if ``number`` is even, and backwards if it is odd.

        A later action replaces an earlier one only if it is better by more than ``tie``. With
        ``keep``, the current action wins every tie. The ``pinned`` state keeps its value.

        Return the largest change of a value beyond its rounding noise, and the number of states
        whose action changed.
        """
        work.add("improvements")
        if self._is_jacobi and not (number or keep):
            return _jacobi_sweep(at, cost, tie)
        order, parts = self._backwards if number % 2 else self._layout.order, []
        for begin in range(0, len(order), _STATES_PER_STEP):
            watch.checkpoint()
            states = order[begin : begin + _STATES_PER_STEP]
            parts.append(_step(at, cost, states, at.relative, tie, keep, pinned))
        return _overall(parts)

    @cached_property
    def _backwards(self) -> Ints:
        return unsigned(self._layout.order[::-1].copy())


def _is_ordered(mdp: MDP) -> bool:
    """Guess whether most transitions lead to states that a sweep has passed already."""
    if layout_of(mdp).parts.order is not None:
        return True
    matrix = mdp.transitions
    entries = np.linspace(0, matrix.nnz - 1, _SAMPLED_ENTRIES).astype(matrix.indptr.dtype)
    owners = mdp.pair_state[np.searchsorted(matrix.indptr, entries, side="right") - 1]
    return bool(np.mean(matrix.indices[entries] >= owners) > _MOSTLY)


def _jacobi_sweep(at: Iterate, cost: Floats, tie: float) -> tuple[float, int]:
    """Do a Jacobi sweep, which reads only the old values and so can use all cores."""
    numbers, updated = layout_of(at.mdp).numbers, np.empty(at.mdp.n_states)
    if at.relative.any():
        parts = on_all_cores(at.mdp, lambda a, b: _step(at, cost, numbers[a:b], updated, tie))
    else:  # all values are 0, so the transitions need not be read
        parts = [_step(replace(at, discount=0.0), cost, numbers, updated, tie)]
    at.relative = updated
    return _overall(parts)


def on_all_cores(mdp: MDP, task: Callable[[int, int], Result]) -> list[Result]:
    """Return ``task(begin, end)`` for ranges of states. A larger MDP gets more ranges."""
    per_unit = _RUN_ENTRIES_PER_UNIT if has_runs(mdp.transitions) else _ENTRIES_PER_UNIT
    units = max(mdp.transitions.nnz // per_unit, 1)

    def part(begin: int, end: int) -> Result:
        return task(begin * mdp.n_states // units, end * mdp.n_states // units)

    task(0, 0)  # compiles in this thread
    return threads.over_parts(part, units)


def _step(
    at: Iterate,
    cost: Floats,
    states: Ints,
    out: Floats,
    tie: float,
    keep: bool = False,
    pinned: int = -1,
) -> tuple[float, int]:
    arrays = (*layout_of(at.mdp).kernel_arrays, states, frozen(cost), at.relative, out, at.choice)
    return _backup(
        *arrays,
        has_runs(at.mdp.transitions),
        at.discount,
        at.gain,
        tie,
        TIE,
        SWEEP_NOISE,
        keep,
        pinned,
    )


def _overall(parts: list[tuple[float, int]]) -> tuple[float, int]:
    return max(change for change, _ in parts), sum(switches for _, switches in parts)


@vectorized
def _run_sum(data: Floats, begin: Any, h: Floats, first: Any, length: Any) -> float:
    """Return the dot product of ``data[begin:][:length]`` and ``h[first:][:length]``."""
    total = 0.0
    for at in range(length):
        total += data[begin + at] * h[first + at]
    return total


@inlined
def _expected(
    indptr: Ints, indices: Ints, data: Floats, pair: int, h: Floats, has_runs: bool
) -> float:
    """Return the expected value of ``h`` after ``pair``. See `_backup` for the arguments.

    The loop is unrolled in the source. Most rows are short and none is empty, and the loop that
    LLVM would generate exploits neither fact.
    """
    entry, end, total = np.uint64(indptr[pair]), np.uint64(indptr[pair + _ONE]), 0.0
    if end - entry > LONG_ROW:
        first = np.uint64(indices[entry])
        if has_runs and indices[end - _ONE] - first == end - _ONE - entry:
            return _run_sum(data, entry, h, first, end - entry)
        second = third = fourth = 0.0
        while entry + _FOUR < end:
            total += data[entry] * h[indices[entry]]
            second += data[entry + _ONE] * h[indices[entry + _ONE]]
            third += data[entry + _TWO] * h[indices[entry + _TWO]]
            fourth += data[entry + _THREE] * h[indices[entry + _THREE]]
            entry += _FOUR
        total += second + third + fourth
    while True:
        total += data[entry] * h[indices[entry]]
        if entry + _ONE >= end:
            return total
        total += data[entry + _ONE] * h[indices[entry + _ONE]]
        entry += _TWO
        if entry >= end:
            return total


@in_place
def _backup(
    first: Ints,
    pairs: Ints,
    indptr: Ints,
    indices: Ints,
    data: Floats,
    states: Ints,
    cost: Floats,
    h: Floats,
    out: Floats,
    choice: Ints,
    has_runs: bool,
    discount: float,
    gain: float,
    tie: float,
    relative_tie: float,
    noise: float,
    keep: bool,
    pinned: int,
) -> tuple[float, int]:
    """Do the Bellman backup of each of ``states`` in turn, and return what `Sweeper.sweep` does.

    Args:
        first, pairs: The pairs of state s are ``pairs[first[s]:first[s + 1]]``.
        indptr, indices, data: The transition matrix in CSR form, with a row for each pair.
        cost: Each pair's cost.
        h: The relative values to read. They belong with ``discount`` and ``gain``.
        out: Receives the new values. It is ``h`` itself in a Gauss-Seidel sweep.
        choice: Each state's pair, which is updated in place.
        has_runs: Whether to look for rows with consecutive columns, which are summed faster.
        tie, relative_tie: The absolute and the relative margin within which two actions tie.
        noise: The relative change of a value that counts as rounding.
        keep: Whether the current action wins ties.
        pinned: A state that keeps its value, or -1.
    """
    worst, total, switches = 0.0, 0.0, 0
    for state in states:
        at, end = np.uint64(first[state]), np.uint64(first[state + _ONE])
        before, current = h[state], np.uint32(choice[state])
        size = abs(before) + abs(gain)
        margin, best, kept, chosen = tie + relative_tie * size, np.inf, np.inf, current
        while at < end:
            pair = pairs[at]
            value = cost[pair]
            if discount:
                value += discount * _expected(indptr, indices, data, pair, h, has_runs)
            chosen = pair if value < best - margin else chosen
            best = value if value < best else best
            kept = value if pair == current else kept
            at += _ONE
        chosen = current if keep and kept <= best + margin else chosen
        choice[state], out[state] = chosen, before if state == pinned else best - gain
        switches += chosen != current
        change = abs(best - gain - before) - noise * size
        worst = change if change > worst else worst
        total += change  # the sum detects a NaN, which comparisons would miss
    return (worst if abs(total) < np.inf else np.inf), switches
