"""BiCGSTAB, preconditioned by a Gauss-Seidel sweep, for  x - discount B x + u (v x) = b.

The last term moves the eigenvalue 1 - discount of a chain away from zero, so that the work depends
on how fast the chain mixes and not on the discount. Norms weigh each state by the size of its own
terms, so a probability of 1e-30, or a value beside others of 1e30, gets as many digits as any.
The iteration is compiled whole because SciPy's spends more time between sweeps than in them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, Ints, Sparse, csr_parts, unsigned
from aoilp._runtime.compiled import in_place, vectorized
from aoilp._runtime.tolerances import TINY

_ENTRIES_PER_STEP = 30_000_000
_WIDEST_RANGE = 1e280
_ONE, LONG_ROW = np.uint64(1), np.uint64(16)
# A scrambled shadow vector keeps sparse right-hand sides from breaking the recurrence.
_SCRAMBLED = (np.arange(1, 4_094) ** 2 * 2654435761 >> 11) % 1024 / 1024 - 0.4


@dataclass(frozen=True)
class Correction:
    """A step towards the solution, the share of the residual that it leaves, and its sweeps."""

    step: Floats
    gain: float
    left: float
    sweeps: int


def has_runs(matrix: Sparse) -> bool:
    """Say whether a row's ends tell if its columns are consecutive, and rows are long enough for
    that to pay: such a row needs no indices."""
    return matrix.nnz > int(LONG_ROW) * matrix.shape[0] and bool(matrix.has_canonical_format)


class System:
    """The matrix B, of which ``rows[i]`` is the row of state ``states[i]``; sweeps go by i."""

    def __init__(self, matrix: Sparse, rows: Ints | None, states: Ints) -> None:
        self.entries = matrix.nnz * len(states) // matrix.shape[0]
        if rows is not None and not has_runs(matrix):
            matrix, rows = matrix[rows], None  # short rows are read far faster side by side
        indptr, indices, data = csr_parts(matrix)
        begins, ends = (
            (indptr[:-1], indptr[1:]) if rows is None else (indptr[rows], indptr[rows + 1])
        )
        arrays: tuple[Any, ...] = (
            *map(unsigned, (begins, ends, states)),
            indices,
            data,
            has_runs(matrix),
        )
        self._apply: Callable[..., None] = partial(_sweep, *arrays)
        self._iterate: Callable[..., int] = partial(_iterate, *arrays)

    @classmethod
    def of(cls, matrix: Sparse, transposed: bool = False) -> "System":
        """Take a whole chain; its transpose is swept from the last state."""
        states = unsigned(np.arange(matrix.shape[0], dtype=np.int32)[:: -1 if transposed else 1])
        return cls(matrix.T.tocsr(), states, states) if transposed else cls(matrix, None, states)

    def sweep(self, discount: float, x: Floats, rhs: Floats) -> None:
        """Take a Gauss-Seidel sweep, which gives even the smallest entries their order of size."""
        self._apply(discount, x, x, rhs, 1.0)

    def change(self, discount: float, x: Floats, rhs: Floats) -> Floats:
        """Return what a sweep would add to x: the residual, in the form that corrections take."""
        swept = x.copy()
        self.sweep(discount, swept, rhs)
        swept -= x
        return swept

    def sizes(self, x: Floats, rhs: Floats) -> Floats:
        """Return the sum of the sizes of the terms in each state's equation."""
        sizes = np.empty(len(x))
        self._apply(1.0, np.abs(x), sizes, np.abs(rhs) + np.abs(x) + TINY, 1.0)
        return sizes

    def correct_values(
        self, discount: float, change: Floats, sizes: Floats, reduction: float, steps: int
    ) -> Correction:
        """Solve  gain + step - discount P step = residual,  until ``reduction`` of it is left."""
        weights = _weights(sizes)
        gauge = weights / weights.sum()
        found = self._solve(discount, np.ones(len(sizes)), gauge, weights, change, reduction, steps)
        mean = float(np.einsum("i,i", gauge, found.step))
        return Correction(found.step - mean, (2 - discount) * mean, found.left, found.sweeps)

    def correct_distribution(
        self, discount: float, change: Floats, sizes: Floats, reduction: float, steps: int
    ) -> Correction:
        """Solve  step - discount P' step = residual,  where both sum to 0."""
        lift, gauge = sizes / sizes.sum(), np.ones(len(sizes))
        return self._solve(discount, lift, gauge, _weights(sizes), change, reduction, steps)

    def correct_leaky(
        self, change: Floats, sizes: Floats, reduction: float, steps: int
    ) -> Correction:
        """Solve  step - B step = residual,  where the chain of B ends."""
        none = np.zeros(len(sizes))
        return self._solve(1.0, none, none, _weights(sizes), change, reduction, steps)

    def _solve(
        self,
        discount: float,
        lift: Floats,
        gauge: Floats,
        weights: Floats,
        r: Floats,
        reduction: float,
        steps: int,
    ) -> Correction:
        size, roots = len(r), np.sqrt(weights)
        x, p, v, t = np.zeros((4, size))
        unit = float(np.abs(r * roots).max())
        if not 0 < unit < np.inf:
            return Correction(x, 0.0, float(unit != 0), 1)
        r /= unit
        shadow = np.tile(_SCRAMBLED, size // len(_SCRAMBLED) + 1)[:size] * roots
        first = float(np.einsum("i,i,i", r, weights, r))
        scalars = np.array([1.0, 1.0, 1.0, np.einsum("i,i", shadow, r), first])
        vectors, goal = (lift, gauge, weights, shadow, x, r, p, v, t), first * reduction**2
        batch, sweeps = max(1, _ENTRIES_PER_STEP // (self.entries + size)), 1
        for done in range(0, steps, batch):
            watch.checkpoint()
            count = min(batch, steps - done)
            sweeps += self._iterate(discount, *vectors, scalars, goal, count)
            if not (scalars[4] > goal and scalars[3]):
                break
        if not (scalars[4] < first and np.isfinite(x.sum())):
            return Correction(np.zeros(size), 0.0, 1.0, sweeps)
        return Correction(x * unit, 0.0, math.sqrt(scalars[4] / first), sweeps)


def _weights(sizes: Floats) -> Floats:
    """Return weights that go as 1 / sizes^2, within a range whose products stay finite."""
    least = float(sizes.min())
    most = min(float(sizes.max()), least * _WIDEST_RANGE)
    weights = np.minimum(sizes, most)
    np.divide(math.sqrt(least) * math.sqrt(most), weights, out=weights)
    return np.square(weights, out=weights)


@vectorized
def _run_sum(data: Floats, begin: Any, x: Floats, first: Any, length: Any) -> float:
    total = 0.0
    for at in range(length):
        total += data[begin + at] * x[first + at]
    return total


@in_place
def _sweep(
    begins: Ints,
    ends: Ints,
    states: Ints,
    indices: Ints,
    data: Floats,
    has_runs: bool,
    discount: float,
    x: Floats,
    out: Floats,
    b: Floats,
    factor: float,
) -> None:
    """Set  out = discount B x + factor b,  which is a Gauss-Seidel sweep if ``out`` is x."""
    for row in range(np.uint64(len(states))):
        entry, end, total = np.uint64(begins[row]), np.uint64(ends[row]), 0.0
        if has_runs and end - entry > LONG_ROW:
            first = np.uint64(indices[entry])
            if indices[end - _ONE] - first == end - _ONE - entry:
                total, entry = _run_sum(data, entry, x, first, end - entry), end
        while entry + _ONE < end:
            total += data[entry] * x[indices[entry]] + data[entry + _ONE] * x[indices[entry + _ONE]]
            entry += _ONE + _ONE
        if entry < end:
            total += data[entry] * x[indices[entry]]
        out[states[row]] = discount * total + factor * b[states[row]]


@vectorized
def _turn(
    along: Floats, image: Floats, r: Floats, v: Floats, gauge: Floats, beta: float, omega: float
) -> float:
    """Set the next direction, and a copy of it to sweep; return its product with the gauge."""
    total = 0.0
    for at in range(len(r)):
        value = r[at] + beta * (along[at] - omega * v[at])
        along[at] = image[at] = value
        total += value * gauge[at]
    return total


@vectorized
def _finish_image(
    along: Floats, image: Floats, shadow: Floats, weights: Floats
) -> tuple[float, float, float]:
    with_shadow = with_along = with_itself = 0.0
    for at in range(len(image)):
        value = image[at] = along[at] - image[at]
        with_shadow += value * shadow[at]
        with_along += value * weights[at] * along[at]
        with_itself += value * weights[at] * value
    return with_shadow, with_along, with_itself


@vectorized
def _advance(
    x: Floats,
    r: Floats,
    along: Floats,
    image: Floats,
    shadow: Floats,
    weights: Floats,
    length: float,
) -> tuple[float, float]:
    rho = norm = 0.0
    for at in range(len(x)):
        x[at] += length * along[at]
        value = r[at] = r[at] - length * image[at]
        rho += value * shadow[at]
        norm += value * weights[at] * value
    return rho, norm


@in_place
def _iterate(
    begins: Ints,
    ends: Ints,
    states: Ints,
    indices: Ints,
    data: Floats,
    has_runs: bool,
    discount: float,
    lift: Floats,
    gauge: Floats,
    weights: Floats,
    shadow: Floats,
    x: Floats,
    r: Floats,
    p: Floats,
    v: Floats,
    t: Floats,
    scalars: Floats,
    goal: float,
    steps: int,
) -> int:
    """Take steps of two halves each, and return the sweeps. A breakdown sets rho to 0."""
    previous, alpha, omega, rho, norm = scalars[0], scalars[1], scalars[2], scalars[3], scalars[4]
    half = 0
    while half < 2 * steps and norm > goal and rho != 0:
        is_first = half % 2 == 0
        half += 1
        along, image = (p, v) if is_first else (r, t)
        beta = rho / previous * alpha / omega if is_first else 0.0
        shift = -_turn(along, image, r, v, gauge, beta, omega)
        _sweep(begins, ends, states, indices, data, has_runs, discount, image, image, lift, shift)
        with_shadow, with_along, with_itself = _finish_image(along, image, shadow, weights)
        if is_first:
            previous, alpha = rho, rho / with_shadow
        else:
            omega = with_along / with_itself
        length = alpha if is_first else omega
        if not 0 < abs(length) < np.inf:
            rho = 0.0
            break
        latest, norm = _advance(x, r, along, image, shadow, weights, length)
        rho = rho if is_first else latest
    scalars[0], scalars[1], scalars[2], scalars[3], scalars[4] = previous, alpha, omega, rho, norm
    return half
