"""BiCGSTAB (van der Vorst, 1992) with deflation, preconditioned by a Gauss-Seidel sweep.

It solves  x - discount B x + deflation_u (deflation_v . x) = b.  The rank-one deflation term moves
the eigenvalue 1 - discount of a chain away from zero, so that the work depends on how fast the
chain mixes and not on the discount. Residuals are measured in a weighted norm. The whole iteration
is compiled, because SciPy's spends more time between sweeps than in them.

The kernels share these arguments:
    begins, ends, states: The i-th row of a sweep is that of state ``states[i]``, and has the
        entries from ``begins[i]`` to before ``ends[i]``.
    indices, data: The column and the value of each entry of B.
    has_runs: The result of `has_runs` for B.
    weights: The weight of each state in the norm.
    shadow: The shadow residual, which stays fixed.
    x, r, p, v, t, alpha, beta, omega, rho: As in the usual statement of BiCGSTAB, except that r
        also holds the intermediate residual s.
    direction, image: A search direction (p or s), and the preconditioned matrix times it (v or t).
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
# A pseudo-random shadow residual avoids a breakdown on sparse right-hand sides.
_SCRAMBLED = (np.arange(1, 4_094) ** 2 * 2654435761 >> 11) % 1024 / 1024 - 0.4


def has_runs(matrix: Sparse) -> bool:
    """Return whether it pays to look for rows whose columns are consecutive.

    Such a row is read without its indices. The rows must be long on average, and sorted, so that a
    row's first and last column show whether it is consecutive.
    """
    return matrix.nnz > int(LONG_ROW) * matrix.shape[0] and bool(matrix.has_canonical_format)


class SweepMatrix:
    """The matrix B, laid out for sweeps: step i is for ``states[i]``, with row ``rows[i]``."""

    def __init__(self, matrix: Sparse, rows: Ints | None, states: Ints) -> None:
        self._entries = matrix.nnz * len(states) // matrix.shape[0]
        if rows is not None and not has_runs(matrix):
            matrix, rows = matrix[rows], None  # short rows are read far faster if contiguous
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
        deflation_u: Floats,
        deflation_v: Floats,
        weights: Floats,
        r: Floats,
        reduction: float,
        steps: int,
    ) -> tuple[Floats, float, int]:
        """Return x, the share of the residual's weighted norm that is left, and the sweeps taken.

        It starts from x = 0 with the residual ``r``, which it overwrites. It stops when the share
        is at most ``reduction``, or after ``steps`` steps.
        """
        size, roots = len(r), np.sqrt(weights)
        x, p, v, t = np.zeros((4, size))
        unit = float(np.abs(r * roots).max())
        if not 0 < unit < np.inf:
            return x, float(unit != 0), 0
        r /= unit
        shadow = np.tile(_SCRAMBLED, size // len(_SCRAMBLED) + 1)[:size] * roots
        first = float(np.einsum("i,i,i", r, weights, r))
        scalars = np.array([1.0, 1.0, 1.0, np.einsum("i,i", shadow, r), first])
        vectors, goal = (
            (deflation_u, deflation_v, weights, shadow, x, r, p, v, t),
            first * reduction**2,
        )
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
    """Return the dot product of ``length`` entries: ``data`` from ``begin``, x from ``first``."""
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
    """Set  out = discount B x + factor b,  which is a Gauss-Seidel sweep if ``out`` is x.

    The module's docstring explains the first six arguments, which describe B.
    """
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
    direction: Floats,
    image: Floats,
    r: Floats,
    v: Floats,
    deflation_v: Floats,
    beta: float,
    omega: float,
) -> float:
    """Set the next direction and copy it to ``image``; return its product with ``deflation_v``.

    The module's docstring explains the arguments.
    """
    total = 0.0
    for at in range(len(r)):
        value = r[at] + beta * (direction[at] - omega * v[at])
        direction[at] = image[at] = value
        total += value * deflation_v[at]
    return total


@vectorized
def _finish_image(
    direction: Floats, image: Floats, shadow: Floats, weights: Floats
) -> tuple[float, float, float]:
    """Turn the swept ``image`` into the image of ``direction``; return three inner products."""
    with_shadow = with_direction = with_itself = 0.0
    for at in range(len(image)):
        value = image[at] = direction[at] - image[at]
        with_shadow += value * shadow[at]
        with_direction += value * weights[at] * direction[at]
        with_itself += value * weights[at] * value
    return with_shadow, with_direction, with_itself


@vectorized
def _advance(
    x: Floats,
    r: Floats,
    direction: Floats,
    image: Floats,
    shadow: Floats,
    weights: Floats,
    length: float,
) -> tuple[float, float]:
    """Move x by ``length`` times ``direction``, and update r; return rho and r's squared norm.

    The module's docstring explains the other arguments.
    """
    rho = norm = 0.0
    for at in range(len(x)):
        x[at] += length * direction[at]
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
    deflation_u: Floats,
    deflation_v: Floats,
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
    """Take at most ``steps`` steps of two sweeps each, and return the number of sweeps.

    It stops early when the residual's squared norm is at most ``goal``, or at a breakdown, which
    sets rho to 0. ``scalars`` carries the previous rho, alpha, omega, rho and that squared norm
    from one call to the next. The module's docstring explains the other arguments.
    """
    previous, alpha, omega, rho, norm = scalars[0], scalars[1], scalars[2], scalars[3], scalars[4]
    half = 0
    while half < 2 * steps and norm > goal and rho != 0:
        is_first = half % 2 == 0
        half += 1
        direction, image = (p, v) if is_first else (r, t)
        beta = rho / previous * alpha / omega if is_first else 0.0
        shift = -_next_direction(direction, image, r, v, deflation_v, beta, omega)
        _sweep(
            begins,
            ends,
            states,
            indices,
            data,
            has_runs,
            discount,
            image,
            image,
            deflation_u,
            shift,
        )
        with_shadow, with_direction, with_itself = _finish_image(direction, image, shadow, weights)
        if is_first:
            previous, alpha = rho, rho / with_shadow
        else:
            omega = with_direction / with_itself
        length = alpha if is_first else omega
        if not 0 < abs(length) < np.inf:
            rho = 0.0
            break
        latest, norm = _advance(x, r, direction, image, shadow, weights, length)
        rho = rho if is_first else latest
    scalars[0], scalars[1], scalars[2], scalars[3], scalars[4] = previous, alpha, omega, rho, norm
    return half
