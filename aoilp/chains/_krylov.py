"""BiCGSTAB, preconditioned by a Gauss-Seidel sweep, for  x - discount * B x + lift * sum(x) = b.

With ``lift`` at 1/n the last term moves the eigenvalue 1 - discount of a chain away from zero,
so that the work depends on how fast the chain mixes and not on the discount. The iteration is
compiled whole because SciPy's spends more time between sweeps than in them.
"""

from dataclasses import dataclass

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, Ints, Sparse, csr_parts, largest
from aoilp._runtime.compiled import compiled, inlined, vectorized

_ENTRIES_PER_STEP = 30_000_000
_STEPS_PER_RESTART = 60


@dataclass(frozen=True)
class System:
    """The left-hand side. ``backward`` sweeps from the last row, as a transposed chain wants."""

    matrix: Sparse
    discount: float
    lift: float
    backward: bool

    def residual(self, x: Floats, rhs: Floats) -> Floats:
        return rhs - x + self.discount * (self.matrix @ x) - self.lift * x.sum()

    def correction(self, residual: Floats, reduction: float, steps: int) -> Floats:
        """Return a solution for ``residual`` that should leave the given share of it."""
        system = (*csr_parts(self.matrix), self.discount, self.lift, self.backward)
        x, work, scalars = np.zeros(len(residual)), np.empty((5, len(residual))), np.zeros(2)
        _begin(*system, residual, work, scalars)
        goal = scalars[1] * reduction**2
        batch = max(1, _ENTRIES_PER_STEP // (self.matrix.nnz + len(x)))
        while steps > 0 and scalars[1] > goal:
            watch.checkpoint()
            _iterate(*system, x, work, scalars, goal, min(batch, steps))
            steps -= batch
        return x if np.isfinite(x.sum()) else np.zeros(len(x))

    def solve(self, rhs: Floats, x: Floats, tolerance: float, restarts: int) -> bool:
        """Improve ``x`` until the residual is within ``tolerance``; say whether it got there.

        The norm is the sum for a transposed system, and the maximum otherwise: these bound the
        error of a distribution and of values.
        """
        for restart in range(restarts + 1):
            residual = self.residual(x, rhs)
            error = np.abs(residual).sum() if self.backward else largest(residual)
            if error <= tolerance:
                return True
            if restart < restarts:
                x += self.correction(residual, 0.3 * tolerance / error, _STEPS_PER_RESTART)
        return False


@vectorized
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for at in range(len(a)):
        total += a[at] * b[at]
    return total


@vectorized
def _copy_and_sum(source: Floats, target: Floats) -> float:
    total = 0.0
    for at in range(len(source)):
        target[at] = source[at]
        total += source[at]
    return total


@inlined
def _sweep(
    indptr: Ints,
    indices: Ints,
    data: Floats,
    discount: float,
    backward: bool,
    x: Floats,
    b: Floats,
    shift: float,
) -> None:
    """One Gauss-Seidel sweep in place, for the right-hand side b, or ``shift`` if b is empty."""
    size, one = np.uint64(len(x)), np.uint64(1)
    entry = np.uint64(indptr[size] if backward else 0)
    for step in range(size):
        total = 0.0
        if backward:  # within the row too, or the processor fetches the wrong way
            row = size - one - step
            while entry > indptr[row]:
                entry -= one
                total += data[entry] * x[indices[entry]]
        else:
            row = np.uint64(step)
            end = np.uint64(indptr[row + one])
            while entry + one < end:
                total += (
                    data[entry] * x[indices[entry]] + data[entry + one] * x[indices[entry + one]]
                )
                entry += one + one
            if entry < end:
                total += data[entry] * x[indices[entry]]
                entry += one
        x[row] = discount * total + (b[row] if len(b) else shift)


@compiled
def _apply(
    indptr: Ints,
    indices: Ints,
    data: Floats,
    discount: float,
    lift: float,
    backward: bool,
    x: Floats,
    out: Floats,
) -> None:
    """The preconditioned operator: x minus what a sweep makes of x."""
    shift = -lift * _copy_and_sum(x, out)
    _sweep(indptr, indices, data, discount, backward, out, out[:0], shift)
    for at in range(len(x)):
        out[at] = x[at] - out[at]


@compiled
def _begin(
    indptr: Ints,
    indices: Ints,
    data: Floats,
    discount: float,
    lift: float,
    backward: bool,
    rhs: Floats,
    work: Floats,
    scalars: Floats,
) -> None:
    r, shadow, p, size = work[0], work[1], work[2], len(rhs)
    for at in range(size):
        r[at] = 0.0
        # A scrambled shadow vector keeps sparse right-hand sides from breaking the recurrence.
        shadow[at] = (((at + 1) * 2654435761 >> 11) & 1023) / 1024 - 0.4
    _sweep(indptr, indices, data, discount, backward, r, rhs, 0.0)
    _copy_and_sum(r, p)
    scalars[0], scalars[1] = _dot(shadow, r), _dot(r, r)


@compiled
def _iterate(
    indptr: Ints,
    indices: Ints,
    data: Floats,
    discount: float,
    lift: float,
    backward: bool,
    x: Floats,
    work: Floats,
    scalars: Floats,
    goal: float,
    steps: int,
) -> None:
    r, shadow, p, v, t = work[0], work[1], work[2], work[3], work[4]
    rho, norm = scalars[0], scalars[1]
    for _ in range(steps):
        _apply(indptr, indices, data, discount, lift, backward, p, v)
        along = _dot(shadow, v)
        if rho == 0 or not abs(along) > 0:
            norm = 0.0  # a breakdown ends the run; the caller tests the true residual
            break
        alpha = rho / along
        for at in range(len(x)):
            x[at] += alpha * p[at]
            r[at] -= alpha * v[at]
        norm = _dot(r, r)
        if not norm > goal:
            break
        _apply(indptr, indices, data, discount, lift, backward, r, t)
        omega = _dot(t, r) / _dot(t, t)
        if not abs(omega) > 0:
            norm = 0.0
            break
        for at in range(len(x)):
            x[at] += omega * r[at]
            r[at] -= omega * t[at]
        previous, rho, norm = rho, _dot(shadow, r), _dot(r, r)
        if not norm > goal:
            break
        beta = rho / previous * alpha / omega
        for at in range(len(x)):
            p[at] = r[at] + beta * (p[at] - omega * v[at])
    scalars[0], scalars[1] = rho, norm
