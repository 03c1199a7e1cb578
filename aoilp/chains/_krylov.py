"""BiCGSTAB, preconditioned by a Gauss-Seidel sweep, for  x - discount * B x + lift * sum(x) = b.

With ``lift`` at 1/n the last term moves the eigenvalue 1 - discount of a chain away from zero,
so that the work depends on how fast the chain mixes and not on the discount. The iteration is
compiled whole because SciPy's spends more time between sweeps than in them.
"""

from dataclasses import dataclass

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, Ints, Sparse, csr_parts
from aoilp._runtime.compiled import compiled, inlined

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

    def improve(self, x: Floats, residual: Floats, reduction: float, steps: int) -> None:
        """Add to ``x`` a correction that should shrink its residual by the factor given."""
        system = (*csr_parts(self.matrix), self.discount, self.lift, self.backward)
        work, scalars = np.zeros((7, len(x))), np.zeros(2)
        _begin(*system, residual, work, scalars)
        goal = scalars[1] * reduction**2
        batch = max(1, _ENTRIES_PER_STEP // (self.matrix.nnz + len(x)))
        while steps > 0 and scalars[1] > goal:
            watch.checkpoint()
            _iterate(*system, work, scalars, goal, min(batch, steps))
            steps -= batch
        if np.isfinite(work[0].sum()):
            x += work[0]

    def solve(self, rhs: Floats, x: Floats, tolerance: float, restarts: int) -> bool:
        """Improve ``x`` until the residual is within ``tolerance``; say whether it got there.

        The norm is the sum for a transposed system, and the maximum otherwise: these bound the
        error of a distribution and of values.
        """
        for restart in range(restarts + 1):
            residual = self.residual(x, rhs)
            error = np.abs(residual).sum() if self.backward else np.abs(residual).max()
            if error <= tolerance:
                return True
            if restart < restarts:
                self.improve(x, residual, 0.3 * tolerance / error, _STEPS_PER_RESTART)
        return False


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
    """One Gauss-Seidel sweep in place, for the right-hand side ``b + shift``."""
    size = len(x)
    for step in range(size):
        row = np.uint64(size - 1 - step if backward else step)
        total = 0.0
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + np.uint64(1)])):
            total += data[entry] * x[indices[entry]]
        x[row] = b[row] + shift + discount * total


@inlined
def _apply(
    indptr: Ints,
    indices: Ints,
    data: Floats,
    discount: float,
    lift: float,
    backward: bool,
    x: Floats,
    out: Floats,
    zeros: Floats,
) -> None:
    """The preconditioned operator: x minus what a sweep makes of x."""
    total = 0.0
    for row in range(len(x)):
        out[row] = x[row]
        total += x[row]
    _sweep(indptr, indices, data, discount, backward, out, zeros, -lift * total)
    for row in range(len(x)):
        out[row] = x[row] - out[row]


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
    residual, shadow, direction = work[1], work[2], work[3]
    _sweep(indptr, indices, data, discount, backward, residual, rhs, 0.0)
    for row in range(len(rhs)):
        # A scrambled shadow vector keeps sparse right-hand sides from breaking the recurrence.
        shadow[row] = (row + 1) * 2654435761 % 1021 / 1021 - 0.4
        direction[row] = residual[row]
        scalars[0] += shadow[row] * residual[row]
        scalars[1] += residual[row] ** 2


@compiled
def _iterate(
    indptr: Ints,
    indices: Ints,
    data: Floats,
    discount: float,
    lift: float,
    backward: bool,
    work: Floats,
    scalars: Floats,
    goal: float,
    steps: int,
) -> None:
    x, r, shadow, p, v, t, zeros = work[0], work[1], work[2], work[3], work[4], work[5], work[6]
    rho, norm = scalars[0], scalars[1]
    for _ in range(steps):
        _apply(indptr, indices, data, discount, lift, backward, p, v, zeros)
        along = 0.0
        for row in range(len(x)):
            along += shadow[row] * v[row]
        if rho == 0 or not abs(along) > 0:
            norm = 0.0  # a breakdown ends the run; the caller tests the true residual
            break
        alpha = rho / along
        for row in range(len(x)):
            r[row] -= alpha * v[row]
        _apply(indptr, indices, data, discount, lift, backward, r, t, zeros)
        t_r = t_t = 0.0
        for row in range(len(x)):
            t_r += t[row] * r[row]
            t_t += t[row] * t[row]
        omega = t_r / t_t if t_t > 0 else 0.0
        previous, rho, norm = rho, 0.0, 0.0
        for row in range(len(x)):
            x[row] += alpha * p[row] + omega * r[row]
            r[row] -= omega * t[row]
            rho += shadow[row] * r[row]
            norm += r[row] * r[row]
        if omega == 0 or not norm > goal:
            norm = 0.0
            break
        beta = rho / previous * alpha / omega
        for row in range(len(x)):
            p[row] = r[row] + beta * (p[row] - omega * v[row])
    scalars[0], scalars[1] = rho, norm
