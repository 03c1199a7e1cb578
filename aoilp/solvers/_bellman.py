"""Compiled Bellman operators, on values in the form  gain + h = min(cost + discount P h)."""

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
# Where the order is of no use, a large model is swept on all cores (`random`, `dense`).
_THREADED_ENTRIES = 100_000
_SAMPLED_ENTRIES, _MOSTLY = 499, 0.62
_ONE, _TWO, _THREE, _FOUR = map(np.uint64, (1, 2, 3, 4))


@dataclass
class Iterate:
    """Where policy iteration stands: one gain, the relative values, and each state's pair."""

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
    """Residuals are to be within ``tolerance`` of ``scale``, or if that is None, of the rate."""

    tolerance: float
    scale: float | None = None

    def goal(self, rate: float) -> float:
        return self.tolerance * abs(rate if self.scale is None else self.scale)


class Sweeper:
    """Updates values and choices, in the manner of Gauss-Seidel unless the order is of no use."""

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
        """Sweep in the order of the states, or if ``number`` is odd, against it.

        A later action displaces an earlier one only if it is better by more than ``tie``, and with
        ``keep`` the present one goes before both. The ``pinned`` state keeps its value. Return the
        greatest change of a value beyond its own noise, and how many choices changed.
        """
        work.add("improvements")
        if self._is_jacobi and not (number or keep):
            return _lookahead(at, cost, tie)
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


def _lookahead(at: Iterate, cost: Floats, tie: float) -> tuple[float, int]:
    """Update in the manner of Jacobi, which can use all cores."""
    numbers, updated = layout_of(at.mdp).numbers, np.empty(at.mdp.n_states)
    if at.relative.any():
        parts = on_all_cores(at.mdp, lambda a, b: _step(at, cost, numbers[a:b], updated, tie))
    else:  # values of 0 need no reading of the transitions
        parts = [_step(replace(at, discount=0.0), cost, numbers, updated, tie)]
    at.relative = updated
    return _overall(parts)


def on_all_cores(mdp: MDP, task: Callable[[int, int], Result]) -> list[Result]:
    """Return ``task(begin, end)`` for ranges of states, in as many parts as the entries merit."""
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
    total = 0.0
    for at in range(length):
        total += data[begin + at] * h[first + at]
    return total


@inlined
def _expected(
    indptr: Ints, indices: Ints, data: Floats, pair: int, h: Floats, has_runs: bool
) -> float:
    """Most rows are short and none is empty; the loop that LLVM would make is for neither."""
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
    worst, total, switches = 0.0, 0.0, 0
    for state in states:
        at, end = np.uint64(first[state]), np.uint64(first[state + _ONE])
        before, present = h[state], np.uint32(choice[state])
        size = abs(before) + abs(gain)
        margin, best, kept, chosen = tie + relative_tie * size, np.inf, np.inf, present
        while at < end:
            pair = pairs[at]
            value = cost[pair]
            if discount:
                value += discount * _expected(indptr, indices, data, pair, h, has_runs)
            chosen = pair if value < best - margin else chosen
            best = value if value < best else best
            kept = value if pair == present else kept
            at += _ONE
        chosen = present if keep and kept <= best + margin else chosen
        choice[state], out[state] = chosen, before if state == pinned else best - gain
        switches += chosen != present
        change = abs(best - gain - before) - noise * size
        worst = change if change > worst else worst
        total += change  # comparisons would pass over a NaN
    return (worst if abs(total) < np.inf else np.inf), switches
