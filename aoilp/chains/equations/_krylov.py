"""BiCGSTAB (van der Vorst, 1992) with deflation, preconditioned by a Gauss-Seidel sweep.

It solves  x - discount B x + deflation_u (deflation_v . x) = b.  The rank-one deflation term moves
the eigenvalue 1 - discount of a chain away from zero, so that the work depends on how fast the
chain mixes and not on the discount. Residuals are measured in a weighted norm. The whole iteration
is compiled, because SciPy's spends more time between sweeps than in them.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, Ints, Sparse, csr_parts, unsigned
from aoilp._runtime.compiled import in_place, vectorized

_ENTRIES_PER_STEP = 30_000_000
_ONE, LONG_ROW = np.uint64(1), np.uint64(16)
# A pseudo-random shadow residual avoids a breakdown on sparse right-hand sides.
_SCRAMBLED = (np.arange(1, 4_094) ** 2 * 2654435761 >> 11) % 1024 / 1024 - 0.4


def has_runs(matrix: Sparse) -> bool:
    """Return whether it pays to look for rows whose columns are consecutive.

    Such a row is read without its indices. The rows must be long on average, and sorted, so that a
    row's first and last column show whether it is consecutive.
    """
    return matrix.nnz > int(LONG_ROW) * matrix.shape[0] and bool(matrix.has_canonical_format)


class _Rows(NamedTuple):
    """The matrix B. Row i of a sweep has the entries from ``begins[i]`` to before ``ends[i]``."""

    begins: Ints
    ends: Ints
    states: Ints  # the state of each row
    indices: Ints  # the column of each entry
    data: Floats
    has_runs: bool


class Vectors(NamedTuple):
    """The vectors of one solve. The last five are as in the usual statement of BiCGSTAB."""

    deflation_u: Floats
    deflation_v: Floats
    weights: Floats  # of each state in the norm
    shadow: Floats  # the shadow residual, which stays fixed
    r: Floats  # also holds the intermediate residual s
    x: Floats
    p: Floats
    v: Floats
    t: Floats

    @classmethod
    def at_start(cls, u: Floats, v: Floats, weights: Floats, r: Floats) -> "Vectors":
        """Start from x = 0, with the deflation vectors u and v and the residual r."""
        shadow = np.resize(_SCRAMBLED, len(r)) * np.sqrt(weights)
        return cls(u, v, weights, shadow, r, *np.zeros((4, len(r))))


class SweepMatrix:
    """The matrix B, laid out for sweeps: step i is for ``states[i]``, with row ``rows[i]``."""

    def __init__(self, matrix: Sparse, rows: Ints | None, states: Ints) -> None:
        self._entries = matrix.nnz * len(states) // matrix.shape[0]
        if rows is not None and not has_runs(matrix):
            matrix, rows = matrix[rows], None  # short rows are read far faster if contiguous
        indptr, indices, data = csr_parts(matrix)
        taken = slice(None) if rows is None else rows
        begins, ends = unsigned(indptr[:-1][taken]), unsigned(indptr[1:][taken])
        states = unsigned(np.ascontiguousarray(states))
        self._rows = _Rows(begins, ends, states, indices, data, has_runs(matrix))

    def apply(self, discount: float, x: Floats, out: Floats, b: Floats) -> None:
        """Set  out = discount B x + b,  which is a Gauss-Seidel sweep if ``out`` is x."""
        _sweep(self._rows, discount, x, out, b, 1.0)

    def bicgstab(
        self, discount: float, vectors: Vectors, reduction: float, steps: int
    ) -> tuple[float, int]:
        """Improve x until the share ``reduction`` of the residual's norm is left, or for ``steps``.

        Return the share that is left, and the sweeps taken.
        """
        r = vectors.r
        first = float(np.einsum("i,i,i", r, vectors.weights, r))
        scalars = np.array([1.0, 1.0, 1.0, np.einsum("i,i", vectors.shadow, r), first])
        batch = max(1, _ENTRIES_PER_STEP // (self._entries + len(r)))
        goal, sweeps = first * reduction**2, 0
        for done in range(0, steps, batch):
            watch.checkpoint()
            count = min(batch, steps - done)
            sweeps += _iterate(self._rows, discount, vectors, scalars, goal, count)
            if not (scalars[4] > goal and scalars[3]):
                break
        return math.sqrt(scalars[4] / first), sweeps


@vectorized
def _run_sum(data: Floats, begin: Any, x: Floats, first: Any, length: Any) -> float:
    """Return the dot product of ``length`` entries: ``data`` from ``begin``, x from ``first``."""
    total = 0.0
    for at in range(length):
        total += data[begin + at] * x[first + at]
    return total


@in_place
def _sweep(rows: _Rows, discount: float, x: Floats, out: Floats, b: Floats, factor: float) -> None:
    """Set  out = discount B x + factor b,  which is a Gauss-Seidel sweep if ``out`` is x."""
    begins, ends, states, indices, data, has_runs = rows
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
def _next_direction(
    vectors: Vectors, direction: Floats, image: Floats, beta: float, omega: float
) -> float:
    """Set the next direction and copy it to ``image``; return its product with ``deflation_v``."""
    r, v, deflation_v = vectors.r, vectors.v, vectors.deflation_v
    total = 0.0
    for at in range(len(r)):
        value = r[at] + beta * (direction[at] - omega * v[at])
        direction[at] = image[at] = value
        total += value * deflation_v[at]
    return total


@vectorized
def _finish_image(vectors: Vectors, direction: Floats, image: Floats) -> tuple[float, float, float]:
    """Turn the swept ``image`` into the image of ``direction``; return three inner products."""
    shadow, weights = vectors.shadow, vectors.weights
    with_shadow = with_direction = with_itself = 0.0
    for at in range(len(image)):
        value = image[at] = direction[at] - image[at]
        with_shadow += value * shadow[at]
        with_direction += value * weights[at] * direction[at]
        with_itself += value * weights[at] * value
    return with_shadow, with_direction, with_itself


@vectorized
def _advance(
    vectors: Vectors, direction: Floats, image: Floats, length: float
) -> tuple[float, float]:
    """Move x by ``length`` times ``direction``, and update r; return rho and r's squared norm."""
    x, r, shadow, weights = vectors.x, vectors.r, vectors.shadow, vectors.weights
    rho = norm = 0.0
    for at in range(len(x)):
        x[at] += length * direction[at]
        value = r[at] = r[at] - length * image[at]
        rho += value * shadow[at]
        norm += value * weights[at] * value
    return rho, norm


@in_place
def _iterate(
    rows: _Rows, discount: float, vectors: Vectors, scalars: Floats, goal: float, steps: int
) -> int:
    """Take at most ``steps`` steps of two sweeps each, and return the number of sweeps.

    It stops early when the residual's squared norm is at most ``goal``, or at a breakdown, which
    sets rho to 0. ``scalars`` carries the previous rho, alpha, omega, rho and that squared norm
    from one call to the next. Each half of a step has a search ``direction`` (p, then s), and its
    ``image`` under the preconditioned matrix (v, then t).
    """
    previous, alpha, omega, rho, norm = scalars[0], scalars[1], scalars[2], scalars[3], scalars[4]
    half = 0
    while half < 2 * steps and norm > goal and rho != 0:
        is_first = half % 2 == 0
        half += 1
        direction, image = (vectors.p, vectors.v) if is_first else (vectors.r, vectors.t)
        beta = rho / previous * alpha / omega if is_first else 0.0
        shift = -_next_direction(vectors, direction, image, beta, omega)
        _sweep(rows, discount, image, image, vectors.deflation_u, shift)
        with_shadow, with_direction, with_itself = _finish_image(vectors, direction, image)
        if is_first:
            previous, alpha = rho, rho / with_shadow
        else:
            omega = with_direction / with_itself
        length = alpha if is_first else omega
        if not 0 < abs(length) < np.inf:
            rho = 0.0
            break
        latest, norm = _advance(vectors, direction, image, length)
        rho = rho if is_first else latest
    scalars[0], scalars[1], scalars[2], scalars[3], scalars[4] = previous, alpha, omega, rho, norm
    return half
