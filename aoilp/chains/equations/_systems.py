"""The correction steps of iterative refinement, by preconditioned BiCGSTAB or by multigrid.

The norm divides each state's residual by the size of the terms in its own equation. So a
probability of 1e-30, or a small value beside others of 1e30, gets as many digits as any other.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import numpy as np

from aoilp._runtime import work
from aoilp._runtime.arrays import Floats, Ints, Sparse
from aoilp._runtime.tolerances import EPSILON, STEP_LEAK, TINY
from aoilp.chains.equations._krylov import SweepMatrix, Vectors
from aoilp.chains.equations._multigrid import Multigrid

_WIDEST_RANGE = 1e280
# A correction is slow if it leaves more than this share of the residual, and more than twice the
# share that was asked for.
GOOD_REDUCTION = 0.03
# The work of one multigrid cycle, and of building the levels, in sweeps.
_CYCLE, _HIERARCHY = 8, 60


class EvaluatorStatus(Enum):
    """How an evaluator's attempt ended."""

    EXACT = auto()  # by elimination
    SOLVED = auto()  # to the accuracy that the equations ask for
    IMPROVED = auto()  # converging fast enough, so the same evaluator should go on
    SLOW = auto()  # it reached its work limit with too little progress
    REFUSED = auto()  # it would cost too much, or its result cannot be trusted


@dataclass(frozen=True)
class Correction:
    """A change to the solution and to the gain, and whether it reduced the residual enough."""

    step: Floats
    status: EvaluatorStatus
    gain: float = 0.0


@dataclass
class Residual:
    """What a correction should remove, until the share ``reduction`` of it is left.

    Attributes:
        change: The result of `System.change`.
        sizes: The size of the terms in each state's equation.
        most_sweeps: The correction's work limit.
    """

    change: Floats
    sizes: Floats
    reduction: float
    most_sweeps: int

    @cached_property
    def weights(self) -> Floats:
        """The norm's weights: proportional to 1 / sizes^2, in a range whose products are finite."""
        least = float(self.sizes.min())
        most = min(float(self.sizes.max()), least * _WIDEST_RANGE)
        weights = np.minimum(self.sizes, most)
        np.divide(math.sqrt(least) * math.sqrt(most), weights, out=weights)
        return np.square(weights, out=weights)

    def correction(self, solve: Callable[[Floats], tuple[Floats, float]]) -> Correction:
        """Scale the residual so that its norm cannot overflow, ``solve`` for it, and judge that.

        ``solve`` returns a step, and the share of the residual's norm that is left.
        """
        unit = float(np.abs(self.change * np.sqrt(self.weights)).max())
        if 0 < unit < np.inf:
            step, left = solve(self.change / unit)
            step *= unit
            if left < 1 and np.isfinite(step.sum()):
                return Correction(step, _status(left <= max(2 * self.reduction, GOOD_REDUCTION)))
        return Correction(np.zeros(len(self.change)), _status(unit == 0))


def _status(is_good_progress: bool) -> EvaluatorStatus:
    return EvaluatorStatus.IMPROVED if is_good_progress else EvaluatorStatus.SLOW


class System:
    """The matrix B, or its transpose, in which state s has row ``rows[s]`` of ``source``.

    Attributes:
        sweeps: The work so far.
    """

    def __init__(
        self, source: Sparse, rows: Ints | None, order: Ints | None, transposed: bool
    ) -> None:
        size = source.shape[1]
        self._source, self._rows, self._transposed, self.sweeps = source, rows, transposed, 0
        self._order = np.arange(size, dtype=np.uint32) if order is None else order
        if transposed:
            flipped, states = (source if rows is None else source[rows]).T, self._order[::-1]
            self._swept = SweepMatrix(flipped.tocsr(), states, states)
        else:
            in_order = order if rows is None else rows[self._order]
            self._swept = SweepMatrix(source, in_order, self._order)

    def sweep(self, discount: float, x: Floats, rhs: Floats) -> None:
        """Take a Gauss-Seidel sweep on  x = rhs + discount B x."""
        self._count(1)
        self._swept.apply(discount, x, x, rhs)

    def change(self, discount: float, x: Floats, rhs: Floats) -> Floats:
        """Return the preconditioned residual, which corrections take: what a sweep adds to x."""
        swept = x.copy()
        self.sweep(discount, swept, rhs)
        swept -= x
        return swept

    def sizes(self, x: Floats, rhs: Floats) -> Floats:
        """Return the sum of the sizes of the terms in each state's equation."""
        sizes = np.empty(len(x))
        self._swept.apply(1.0, np.abs(x), sizes, np.abs(rhs) + np.abs(x) + TINY)
        return sizes

    def correct_values(self, discount: float, residual: Residual) -> Correction:
        """Solve  gain + step - discount P step = residual."""
        shares = residual.weights / residual.weights.sum()
        found = self._by_bicgstab(discount, np.ones(len(shares)), shares, residual)
        mean = float(np.einsum("i,i", shares, found.step))
        return Correction(found.step - mean, found.status, (2 - discount) * mean)

    def correct_distribution(self, discount: float, residual: Residual) -> Correction:
        """Solve  step - discount P' step = residual,  where both sum to 0."""
        shares = residual.sizes / residual.sizes.sum()
        return self._by_bicgstab(discount, shares, np.ones(len(shares)), residual)

    def correct_leaky(self, leak: Floats, residual: Residual) -> Correction:
        """Solve  step - B step = residual,  where the chain ends with probability ``leak``."""
        no_deflation = np.zeros(len(leak))
        return self._by_bicgstab(1.0, no_deflation, no_deflation, residual)

    def _by_bicgstab(
        self, discount: float, deflation_u: Floats, deflation_v: Floats, residual: Residual
    ) -> Correction:
        def solve(rhs: Floats) -> tuple[Floats, float]:
            vectors = Vectors.at_start(deflation_u, deflation_v, residual.weights, rhs)
            steps = residual.most_sweeps // 2
            left, sweeps = self._swept.bicgstab(discount, vectors, residual.reduction, steps)
            self._count(sweeps)
            return vectors.x, left

        return residual.correction(solve)

    def _count(self, sweeps: int) -> None:
        self.sweeps += sweeps
        work.add("sweeps", sweeps)


class MultigridSystem(System):
    """Corrections by multigrid. A small leak in every state keeps their equations nonsingular."""

    _last: tuple[float, Multigrid] | None = None

    def change(self, discount: float, x: Floats, rhs: Floats) -> Floats:
        residual = np.empty(len(x))
        self._swept.apply(discount, x, residual, rhs)
        residual -= x
        # Rounding in a state of huge value would swamp the others of its aggregate.
        residual[np.abs(residual) <= 4 * EPSILON * np.abs(x)] = 0.0
        return residual

    def correct_values(self, discount: float, residual: Residual) -> Correction:
        leak, weights = max(1 - discount, STEP_LEAK), residual.weights
        found = self._by_cycles(self._hierarchy(1 - leak, np.full(len(weights), leak)), residual)
        mean = float(np.einsum("i,i", weights, found.step) / weights.sum())
        return Correction(found.step - mean, found.status, leak * mean)

    def correct_distribution(self, discount: float, residual: Residual) -> Correction:
        leak, sizes = max(1 - discount, STEP_LEAK), residual.sizes
        hierarchy = self._hierarchy(1 - leak, np.full(len(sizes), leak), sizes)
        residual.change -= residual.change.sum() / sizes.sum() * sizes
        return self._by_cycles(hierarchy, residual)

    def correct_leaky(self, leak: Floats, residual: Residual) -> Correction:
        visits = residual.sizes if self._transposed else None
        return self._by_cycles(self._hierarchy(1.0, leak + STEP_LEAK, visits), residual)

    def _hierarchy(self, kept: float, leak: Floats, visits: Floats | None = None) -> Multigrid:
        """Return the multigrid levels, which are rebuilt only if the discount has changed."""
        if self._last and self._last[0] == kept:
            return self._last[1]
        self._last = None  # frees the last one first
        self.sweeps += _HIERARCHY
        rows = np.arange(len(leak), dtype=np.uint32) if self._rows is None else self._rows
        built = Multigrid(self._source, rows, self._order, kept, leak, self._transposed, visits)
        self._last = kept, built
        return built

    def _by_cycles(self, hierarchy: Multigrid, residual: Residual) -> Correction:
        def solve(rhs: Floats) -> tuple[Floats, float]:
            most = residual.most_sweeps // _CYCLE
            step, left, cycles = hierarchy.solve(rhs, residual.weights, residual.reduction, most)
            self.sweeps += _CYCLE * cycles
            return step, left

        return residual.correction(solve)
