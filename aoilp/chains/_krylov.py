"""BiCGSTAB, preconditioned by a Gauss-Seidel sweep, for  x - discount B x + u (v x) = b.

The last term moves the eigenvalue 1 - discount of a chain away from zero, so that the work depends
on how fast the chain mixes and not on the discount. The iteration is compiled whole because SciPy's
spends more time between sweeps than in them.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, Ints, Sparse, csr_parts, unsigned
from aoilp._runtime.compiled import in_place, vectorized

_ENTRIES_PER_STEP = 30_000_000
_ONE, LONG_ROW = np.uint64(1), np.uint64(16)
# A scrambled shadow vector keeps sparse right-hand sides from breaking the recurrence.
_SCRAMBLED = (np.arange(1, 4_094) ** 2 * 2654435761 >> 11) % 1024 / 1024 - 0.4


def has_runs(matrix: Sparse) -> bool:
    """Say whether a row's ends tell if its columns are consecutive, and rows are long enough for
    that to pay: such a row needs no indices."""
    return matrix.nnz > int(LONG_ROW) * matrix.shape[0] and bool(matrix.has_canonical_format)


class Rows:
    """The matrix B, of which ``rows[i]`` is the row of state ``states[i]``; sweeps go by i."""

    def __init__(self, matrix: Sparse, rows: Ints | None, states: Ints) -> None:
        self._entries = matrix.nnz * len(states) // matrix.shape[0]
        if rows is not None and not has_runs(matrix):
            matrix, rows = matrix[rows], None  # short rows are read far faster side by side
        indptr, indices, data = csr_parts(matrix)
        begins, ends = (
            (indptr[:-1], indptr[1:]) if rows is None else (indptr[rows], indptr[rows + 1])
        )
        places = (unsigned(np.ascontiguousarray(each)) for each in (begins, ends, states))
        self._arrays: tuple[Any, ...] = (*places, indices, data, has_runs(matrix))

    def apply(self, discount: float, x: Floats, out: Floats, b: Floats) -> None:
        """Set  out = discount B x + b,  which is a Gauss-Seidel sweep if ``out`` is x."""
        _sweep(*self._arrays, discount, x, out, b, 1.0)  # type: ignore[call-arg]

    def bicgstab(
        self,
        discount: float,
        lift: Floats,
        gauge: Floats,
        weights: Floats,
        r: Floats,
        reduction: float,
        steps: int,
    ) -> tuple[Floats, float, int]:
        """Return x, the share of the residual's weighted norm that is left, and the sweeps."""
        size, roots = len(r), np.sqrt(weights)
        x, p, v, t = np.zeros((4, size))
        unit = float(np.abs(r * roots).max())
        if not 0 < unit < np.inf:
            return x, float(unit != 0), 0
        r /= unit
        shadow = np.tile(_SCRAMBLED, size // len(_SCRAMBLED) + 1)[:size] * roots
        first = float(np.einsum("i,i,i", r, weights, r))
        scalars = np.array([1.0, 1.0, 1.0, np.einsum("i,i", shadow, r), first])
        vectors, goal = (lift, gauge, weights, shadow, x, r, p, v, t), first * reduction**2
        iterate: Callable[..., int] = _iterate
        batch, sweeps = max(1, _ENTRIES_PER_STEP // (self._entries + size)), 0
        for done in range(0, steps, batch):
            watch.checkpoint()
            count = min(batch, steps - done)
            sweeps += iterate(*self._arrays, discount, *vectors, scalars, goal, count)
            if not (scalars[4] > goal and scalars[3]):
                break
        return x * unit, math.sqrt(scalars[4] / first), sweeps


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
