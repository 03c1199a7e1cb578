"""BiCGSTAB, preconditioned by a Gauss-Seidel sweep, for  x - discount B x + u (v x) = b.

The last term moves the eigenvalue 1 - discount of a chain away from zero, so that the work depends
on how fast the chain mixes and not on the discount. Norms weigh each state by the size of its own
terms, so a probability of 1e-30, or a value beside others of 1e30, gets as many digits as any.
The iteration is compiled whole because SciPy's spends more time between sweeps than in them.
"""

from dataclasses import dataclass

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, Ints, Sparse, csr_parts
from aoilp._runtime.compiled import compiled, inlined, vectorized
from aoilp._runtime.tolerances import TINY

_ENTRIES_PER_STEP = 30_000_000
_ONE = np.uint64(1)


@dataclass(frozen=True)
class Correction:
    """A step towards the solution, the share of the residual that it leaves, and its sweeps."""

    step: Floats
    gain: float
    left: float
    sweeps: int


def residual_of(
    matrix: Sparse, discount: float, x: Floats, rhs: Floats, gain: float = 0.0
) -> tuple[Floats, Floats]:
    """Return  rhs - gain + discount B x - x,  and the sum of the sizes of its terms."""
    residual, sizes = np.empty(len(x)), np.empty(len(x))
    _residual(*csr_parts(matrix), discount, x, rhs, gain, residual, sizes)
    return residual, sizes


def correct_values(
    matrix: Sparse, discount: float, residual: Floats, sizes: Floats, reduction: float, steps: int
) -> Correction:
    """Solve  gain + step - discount P step = residual,  until ``reduction`` of it is left."""
    weights = sizes.min() / sizes
    gauge = weights * weights
    gauge /= gauge.sum()
    system = (*csr_parts(matrix), discount, False, np.ones(len(sizes)), gauge, weights)
    step, left, sweeps = _solve(system, residual, reduction, steps)
    mean = float((gauge * step).sum())
    step -= mean
    return Correction(step, (2 - discount) * mean, left, sweeps)


def correct_distribution(
    transposed: Sparse,
    discount: float,
    residual: Floats,
    sizes: Floats,
    reduction: float,
    steps: int,
) -> Correction:
    """Solve  step - discount P' step = residual,  where both sum to 0."""
    shares = sizes / sizes.sum()
    system = (*csr_parts(transposed), discount, True, shares, np.ones(len(sizes)), 1 / sizes)
    step, left, sweeps = _solve(system, residual, reduction, steps)
    return Correction(step, 0.0, left, sweeps)


def correct_leaky(
    matrix: Sparse, backward: bool, residual: Floats, sizes: Floats, reduction: float, steps: int
) -> Correction:
    """Solve  step - Q step = residual,  where the chain of Q ends."""
    none = np.zeros(len(sizes))
    system = (*csr_parts(matrix), 1.0, backward, none, none, 1 / sizes)
    step, left, sweeps = _solve(system, residual, reduction, steps)
    return Correction(step, 0.0, left, sweeps)


def sweep(matrix: Sparse, discount: float, backward: bool, x: Floats, rhs: Floats) -> None:
    """Take a Gauss-Seidel sweep, which gives even the smallest entries their order of size.

    ``backward`` sweeps from the last row, as a transposed chain wants.
    """
    _sweep(*csr_parts(matrix), discount, backward, x, rhs, 1.0)


def _solve(system: tuple, rhs: Floats, reduction: float, steps: int) -> tuple[Floats, float, int]:
    weights, size = system[-1], len(rhs)
    x, r, p, v, t = np.zeros(size), np.zeros(size), *np.empty((3, size))
    _sweep(*system[:5], r, rhs, 1.0)
    unit = float(np.abs(r * weights).max())
    if not 0 < unit < np.inf:
        return x, float(unit != 0), 1
    r /= unit
    # A scrambled shadow vector keeps sparse right-hand sides from breaking the recurrence.
    shadow = np.resize(_SCRAMBLED, size) / np.maximum(weights, TINY)
    p[:] = v[:] = 0.0
    scalars = np.array([1.0, 1.0, 1.0, first := float(np.square(r * weights).sum())])
    goal, sweeps = first * reduction**2, 0
    batch = max(1, _ENTRIES_PER_STEP // (len(system[1]) + size))
    for done in range(0, steps, batch):
        watch.checkpoint()
        sweeps += _iterate(*system, shadow, x, r, p, v, t, scalars, goal, min(batch, steps - done))
        if not (scalars[3] > goal and scalars[0]):
            break
    if not (scalars[3] < first and np.isfinite(x.sum())):
        return np.zeros(size), 1.0, sweeps
    x *= unit
    return x, float(np.sqrt(scalars[3] / first)), sweeps


_SCRAMBLED = (np.arange(1, 10_008) ** 2 * 2654435761 >> 11) % 1024 / 1024 - 0.4


@compiled
def _residual(
    indptr: Ints,
    indices: Ints,
    data: Floats,
    discount: float,
    x: Floats,
    rhs: Floats,
    gain: float,
    residual: Floats,
    sizes: Floats,
) -> None:
    entry = np.uint64(0)
    for row in range(np.uint64(len(x))):
        total = size = 0.0
        while entry < indptr[row + _ONE]:
            term = data[entry] * x[indices[entry]]
            total, size, entry = total + term, size + abs(term), entry + _ONE
        residual[row] = rhs[row] - gain + discount * total - x[row]
        sizes[row] = abs(rhs[row]) + abs(gain) + size + abs(x[row])


@compiled
def _sweep(
    indptr: Ints,
    indices: Ints,
    data: Floats,
    discount: float,
    backward: bool,
    x: Floats,
    b: Floats,
    factor: float,
) -> None:
    """One Gauss-Seidel sweep in place, for the right-hand side ``factor`` times b."""
    size = np.uint64(len(x))
    entry = np.uint64(indptr[size] if backward else 0)
    for step in range(size):
        total = 0.0
        if backward:  # within the row too, or the processor fetches the wrong way
            row = size - _ONE - step
            while entry > indptr[row]:
                entry -= _ONE
                total += data[entry] * x[indices[entry]]
        else:
            row = np.uint64(step)
            end = np.uint64(indptr[row + _ONE])
            while entry + _ONE < end:
                total += (
                    data[entry] * x[indices[entry]] + data[entry + _ONE] * x[indices[entry + _ONE]]
                )
                entry += _ONE + _ONE
            if entry < end:
                total += data[entry] * x[indices[entry]]
                entry += _ONE
        x[row] = discount * total + factor * b[row]


@inlined
def _dot(a: Floats, b: Floats, weights: Floats) -> float:
    """Not left to the compiler to regroup, since a squared weight can overflow."""
    size, at = np.uint64(len(a)), np.uint64(0)
    even = odd = 0.0
    while at + _ONE < size:
        after = at + _ONE
        even += (a[at] * weights[at]) * (b[at] * weights[at])
        odd += (a[after] * weights[after]) * (b[after] * weights[after])
        at = after + _ONE
    return even + odd + ((a[at] * weights[at]) * (b[at] * weights[at]) if at < size else 0.0)


@vectorized
def _copy_and_gauge(source: Floats, target: Floats, gauge: Floats) -> float:
    total = 0.0
    for at in range(len(source)):
        target[at] = source[at]
        total += source[at] * gauge[at]
    return total


@compiled
def _iterate(
    indptr: Ints,
    indices: Ints,
    data: Floats,
    discount: float,
    backward: bool,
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
    rho, alpha, omega, norm = scalars[0], scalars[1], scalars[2], scalars[3]
    half = 0
    while half < 2 * steps and norm > goal and rho != 0:
        is_first = half % 2 == 0
        half += 1
        if is_first:
            previous, rho = rho, _dot(shadow, r, weights)
            beta = rho / previous * alpha / omega
            for at in range(len(x)):
                p[at] = r[at] + beta * (p[at] - omega * v[at])
        along, image = (p, v) if is_first else (r, t)
        shift = -_copy_and_gauge(along, image, gauge)
        _sweep(indptr, indices, data, discount, backward, image, lift, shift)
        for at in range(len(x)):
            image[at] = along[at] - image[at]
        if is_first:
            length = alpha = rho / _dot(shadow, v, weights)
        else:
            length = omega = _dot(t, r, weights) / _dot(t, t, weights)
        if not 0 < abs(length) < np.inf:
            rho = 0.0
            break
        for at in range(len(x)):
            x[at] += length * along[at]
            r[at] -= length * image[at]
        norm = _dot(r, r, weights)
    scalars[0], scalars[1], scalars[2], scalars[3] = rho, alpha, omega, norm
    return half
