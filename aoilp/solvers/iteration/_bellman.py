"""The Bellman operator: the improvement step of policy iteration, and a slot of a horizon.

See Puterman, "Markov Decision Processes", on value iteration and its variants. Under both criteria,
values are stored as a gain and relative values h, and the Bellman equation is

    gain + h = min(cost + discount P h).

With a discount near 1, this form keeps digits that the plain values would lose.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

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


class Improvement(NamedTuple):
    """The largest change of a value beyond its rounding noise, and how many actions changed."""

    change: float
    switches: int


class _Arrays(NamedTuple):
    """An MDP, as the kernels read it."""

    first: Ints  # the pairs of state s are ``pairs[first[s]:first[s + 1]]``
    pairs: Ints
    indptr: Ints  # the transition matrix in CSR form, with a row for each pair
    indices: Ints
    data: Floats
    has_runs: bool  # whether to look for rows with consecutive columns, which are summed faster


class _Rules(NamedTuple):
    """How a sweep treats small differences."""

    tie: float  # the absolute margin within which two actions tie
    relative_tie: float
    noise: float  # the relative change of a value that counts as rounding
    keep: bool  # whether the current action wins ties
    pinned: int  # a state that keeps its value, or -1


class BellmanOperator:
    """The variants of the Bellman backup for one MDP. They all minimise by `_best_pair`."""

    def __init__(self, mdp: MDP) -> None:
        self._layout, self._ranges = layout_of(mdp), StateRanges(mdp)
        self._arrays = _Arrays(*self._layout.kernel_arrays, has_runs(mdp.transitions))
        self._is_jacobi = mdp.transitions.nnz > _THREADED_ENTRIES and not _is_ordered(mdp)

    def sweep(
        self,
        at: Iterate,
        cost: Floats,
        tie: float,
        number: int = 0,
        keep: bool = False,
        pinned: int = -1,
    ) -> Improvement:
        """Sweep once over the states: forwards if ``number`` is even, and backwards if it is odd.

        The sweep is by Gauss-Seidel, or by Jacobi if the order of the states does not help. A later
        action replaces an earlier one only if it is better by more than ``tie``. With ``keep``, the
        current action wins every tie. The ``pinned`` state keeps its value.
        """
        work.add("improvements")
        step = partial(self._step, cost, _Rules(tie, TIE, SWEEP_NOISE, keep, pinned))
        if self._is_jacobi and not (number or keep):
            # Jacobi reads only the old values, and so can use all cores. If they are all 0, the
            # transitions need not be read.
            old = replace(at, discount=at.discount if at.relative.any() else 0.0)
            numbers, at.relative = self._layout.numbers, np.empty(len(at.choice))
            parts = self._ranges.map(lambda begin, end: step(old, numbers[begin:end], at.relative))
        else:
            order, parts = self._backwards if number % 2 else self._layout.order, []
            for begin in range(0, len(order), _STATES_PER_STEP):
                watch.checkpoint()
                parts.append(step(at, order[begin : begin + _STATES_PER_STEP], at.relative))
        changes, switches = zip(*parts, strict=True)
        return Improvement(max(changes), sum(switches))

    def exact_backup(
        self, cost: Floats, discount: float, h: Floats, out: Floats, choice: Ints
    ) -> None:
        """Set the values ``out`` of the first states, and their ``choice``, from the next values h.

        There is no gain and no margin for ties, so each value is exactly that of the chosen pair.
        """
        backup = partial(_exact_backup, self._arrays, frozen(cost), discount, h, out, choice)
        self._ranges.map(backup)

    def _step(
        self, cost: Floats, rules: _Rules, at: Iterate, states: Ints, out: Floats
    ) -> tuple[float, int]:
        iterate = at.relative, at.choice, at.discount, at.gain
        return _backup(self._arrays, frozen(cost), iterate, rules, states, out)

    @cached_property
    def _backwards(self) -> Ints:
        return unsigned(self._layout.order[::-1].copy())


def backward_pass(
    mdp: MDP, sizes: Ints, cost: Floats, discount: float, choices: Ints
) -> Iterator[Floats]:
    """Yield each slot's values, last slot first, and fill in its row of ``choices``.

    Slot t has the first ``sizes[t]`` states.
    """
    bellman, (values, next_values) = BellmanOperator(mdp), np.zeros((2, mdp.n_states))
    for slot in reversed(range(len(sizes))):
        watch.checkpoint(f"Solving: slot {slot:,}")
        values, next_values = next_values, values
        bellman.exact_backup(cost, discount, next_values, values[: sizes[slot]], choices[slot])
        yield values[: sizes[slot]]


def _is_ordered(mdp: MDP) -> bool:
    """Guess whether most transitions lead to states that a sweep has passed already."""
    if layout_of(mdp).parts.order is not None:
        return True
    matrix = mdp.transitions
    entries = np.linspace(0, matrix.nnz - 1, _SAMPLED_ENTRIES).astype(matrix.indptr.dtype)
    owners = mdp.pair_state[np.searchsorted(matrix.indptr, entries, side="right") - 1]
    return bool(np.mean(matrix.indices[entries] >= owners) > _MOSTLY)


class StateRanges:
    """Shares an MDP's states among the cores. A larger MDP gets more ranges."""

    def __init__(self, mdp: MDP) -> None:
        per_unit = _RUN_ENTRIES_PER_UNIT if has_runs(mdp.transitions) else _ENTRIES_PER_UNIT
        self._size, self._units = mdp.n_states, max(mdp.transitions.nnz // per_unit, 1)
        self._is_compiled = False

    def map(self, task: Callable[[int, int], Result]) -> list[Result]:
        """Return ``task(begin, end)`` for each range."""
        if not self._is_compiled:
            task(0, 0)  # compiles the kernel in this thread
            self._is_compiled = True
        size, units = self._size, self._units
        return threads.over_parts(lambda a, b: task(a * size // units, b * size // units), units)


@vectorized
def _run_sum(data: Floats, begin: Any, h: Floats, first: Any, length: Any) -> float:
    """Return the dot product of ``data[begin:][:length]`` and ``h[first:][:length]``."""
    total = 0.0
    for at in range(length):
        total += data[begin + at] * h[first + at]
    return total


@inlined
def _expected(mdp: _Arrays, pair: int, h: Floats) -> float:
    """Return the expected value of ``h`` after ``pair``.

    The loop is unrolled in the source. Most rows are short and none is empty, and the loop that
    LLVM would generate exploits neither fact.
    """
    _, _, indptr, indices, data, has_runs = mdp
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


@inlined
def _best_pair(
    mdp: _Arrays, cost: Floats, discount: float, h: Floats, state: Any, current: Any, margin: float
) -> tuple[Any, float, float]:
    """Minimise  cost + discount P h  over a state's pairs. A later one must win by ``margin``.

    Return the pair chosen, the least value, and the value of the pair ``current``.
    """
    at, end = np.uint64(mdp.first[state]), np.uint64(mdp.first[state + _ONE])
    chosen, best, kept = current, np.inf, np.inf
    while at < end:
        pair = mdp.pairs[at]
        value = cost[pair]
        if discount:
            value += discount * _expected(mdp, pair, h)
        chosen = pair if value < best - margin else chosen
        best = value if value < best else best
        kept = value if pair == current else kept
        at += _ONE
    return chosen, best, kept


@in_place
def _exact_backup(
    mdp: _Arrays,
    cost: Floats,
    discount: float,
    h: Floats,
    out: Floats,
    choice: Ints,
    begin: int,
    end: int,
) -> None:
    """Do `BellmanOperator.exact_backup` for the states from ``begin`` up to ``end``."""
    for state in range(np.uint64(begin), np.uint64(min(end, len(out)))):
        first_pair = mdp.pairs[mdp.first[state]]
        choice[state], out[state], _ = _best_pair(mdp, cost, discount, h, state, first_pair, 0.0)


@in_place
def _backup(
    mdp: _Arrays,
    cost: Floats,
    iterate: tuple[Floats, Ints, float, float],
    rules: _Rules,
    states: Ints,
    out: Floats,
) -> tuple[float, int]:
    """Do the Bellman backup of each of ``states`` in turn; return the fields of an `Improvement`.

    ``iterate`` has the fields of an `Iterate`, whose choice is updated in place. ``out`` receives
    the new values. It is h itself in a Gauss-Seidel sweep.
    """
    h, choice, discount, gain = iterate
    worst, total, switches = 0.0, 0.0, 0
    for state in states:
        before, current = h[state], np.uint32(choice[state])
        size = abs(before) + abs(gain)
        margin = rules.tie + rules.relative_tie * size
        chosen, best, kept = _best_pair(mdp, cost, discount, h, state, current, margin)
        chosen = current if rules.keep and kept <= best + margin else chosen
        choice[state], out[state] = chosen, before if state == rules.pinned else best - gain
        switches += chosen != current
        change = abs(best - gain - before) - rules.noise * size
        worst = change if change > worst else worst
        total += change  # the sum detects a NaN, which comparisons would miss
    return (worst if abs(total) < np.inf else np.inf), switches
