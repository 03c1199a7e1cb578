"""The correction steps of iterative refinement, by preconditioned BiCGSTAB or by multigrid.

The norm divides each state's residual by the size of the terms in its own equation. So a
probability of 1e-30, or a small value beside others of 1e30, gets as many digits as any other.
"""

import math
from dataclasses import dataclass

import numpy as np

from aoilp._runtime import work
from aoilp._runtime.arrays import Floats, Ints, Sparse
from aoilp._runtime.tolerances import EPSILON, STEP_LEAK, TINY
from aoilp.chains.equations._krylov import SweepMatrix
from aoilp.chains.equations._multigrid import Multigrid

_WIDEST_RANGE = 1e280
# A correction is slow if it leaves more than this share of the residual, and more than twice the
# share that was asked for.
GOOD_REDUCTION = 0.03
# The work of one multigrid cycle, and of building the levels, in sweeps.
_CYCLE, _HIERARCHY = 8, 60


@dataclass(frozen=True)
class Correction:
    """A change to the solution and to the gain, and whether it reduced the residual enough."""

    step: Floats
    gain: float
    is_good_progress: bool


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
            self._swept = SweepMatrix(
                source, order if rows is None else rows[self._order], self._order
            )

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

    def correct_values(
        self, discount: float, change: Floats, sizes: Floats, reduction: float, sweeps: int
    ) -> Correction:
        """Solve  gain + step - discount P step = residual,  until ``reduction`` of it is left."""
        weights = _weights(sizes)
        deflation_v = weights / weights.sum()
        found = self._solve(
            discount, np.ones(len(sizes)), deflation_v, weights, change, reduction, sweeps
        )
        mean = float(np.einsum("i,i", deflation_v, found.step))
        return Correction(found.step - mean, (2 - discount) * mean, found.is_good_progress)

    def correct_distribution(
        self, discount: float, change: Floats, sizes: Floats, reduction: float, sweeps: int
    ) -> Correction:
        """Solve  step - discount P' step = residual,  where both sum to 0."""
        deflation_u, deflation_v = sizes / sizes.sum(), np.ones(len(sizes))
        return self._solve(
            discount, deflation_u, deflation_v, _weights(sizes), change, reduction, sweeps
        )

    def correct_leaky(
        self, leak: Floats, change: Floats, sizes: Floats, reduction: float, sweeps: int
    ) -> Correction:
        """Solve  step - B step = residual,  where the chain ends with probability ``leak``."""
        none = np.zeros(len(leak))
        return self._solve(1.0, none, none, _weights(sizes), change, reduction, sweeps)

    def _solve(
        self,
        discount: float,
        deflation_u: Floats,
        deflation_v: Floats,
        weights: Floats,
        change: Floats,
        reduction: float,
        sweeps: int,
    ) -> Correction:
        vectors = (deflation_u, deflation_v, weights, change)
        step, left, sweeps = self._swept.bicgstab(discount, *vectors, reduction, sweeps // 2)
        self._count(sweeps)
        return _checked_correction(step, left, reduction)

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

    def correct_values(
        self, discount: float, change: Floats, sizes: Floats, reduction: float, sweeps: int
    ) -> Correction:
        leak, weights = max(1 - discount, STEP_LEAK), _weights(sizes)
        hierarchy = self._hierarchy(1 - leak, np.full(len(sizes), leak))
        found = self._cycle(hierarchy, weights, change, reduction, sweeps)
        mean = float(np.einsum("i,i", weights, found.step) / weights.sum())
        return Correction(found.step - mean, leak * mean, found.is_good_progress)

    def correct_distribution(
        self, discount: float, change: Floats, sizes: Floats, reduction: float, sweeps: int
    ) -> Correction:
        leak = max(1 - discount, STEP_LEAK)
        hierarchy = self._hierarchy(1 - leak, np.full(len(sizes), leak), sizes)
        change -= change.sum() / sizes.sum() * sizes
        return self._cycle(hierarchy, _weights(sizes), change, reduction, sweeps)

    def correct_leaky(
        self, leak: Floats, change: Floats, sizes: Floats, reduction: float, sweeps: int
    ) -> Correction:
        hierarchy = self._hierarchy(1.0, leak + STEP_LEAK, sizes if self._transposed else None)
        return self._cycle(hierarchy, _weights(sizes), change, reduction, sweeps)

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

    def _cycle(
        self, hierarchy: Multigrid, weights: Floats, change: Floats, reduction: float, sweeps: int
    ) -> Correction:
        unit = float(np.abs(change * np.sqrt(weights)).max())
        if not 0 < unit < np.inf:
            return Correction(np.zeros(len(change)), 0.0, unit == 0)
        step, left, cycles = hierarchy.solve(change / unit, weights, reduction, sweeps // _CYCLE)
        self.sweeps += _CYCLE * cycles
        return _checked_correction(step * unit, left, reduction)


def _checked_correction(step: Floats, left: float, reduction: float) -> Correction:
    if not (left < 1 and np.isfinite(step.sum())):
        return Correction(np.zeros(len(step)), 0.0, False)
    return Correction(step, 0.0, left <= max(2 * reduction, GOOD_REDUCTION))


def _weights(sizes: Floats) -> Floats:
    """Return weights proportional to 1 / sizes^2, within a range whose products stay finite."""
    least = float(sizes.min())
    most = min(float(sizes.max()), least * _WIDEST_RANGE)
    weights = np.minimum(sizes, most)
    np.divide(math.sqrt(least) * math.sqrt(most), weights, out=weights)
    return np.square(weights, out=weights)
