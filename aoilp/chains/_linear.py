"""The linear systems of a Markov chain, each solved by whichever method can vouch for the result.

Elimination is exact in every entry but can fill in badly, and iteration stalls where the chain
mixes slowly. So each gets a short try before either gets a long one. A discount of 1 stands for
the long-run average.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from aoilp._runtime.arrays import Floats, Ints, Sparse, largest
from aoilp._runtime.tolerances import (
    CHAIN_RESIDUAL,
    LONG_HORIZON,
    RARE_ANCHOR,
    STARTS_AGREE,
    TINY,
)
from aoilp.chains import _krylov as krylov
from aoilp.chains._cycles import Cycles
from aoilp.chains._elimination import Factors
from aoilp.chains._ordering import SWEEP_WORK, Plan, Planner
from aoilp.errors import SolverFailed

Result = TypeVar("Result")

# Work that takes about a millisecond, and about a minute.
BRIEF_WORK, MOST_WORK = 3e6, 3e11
_STEPS_PER_RESTART = 50
_FIRST_SWEEPS = 3
_MOST_ANCHORS = 20


def _either(
    matrix: Sparse, iterate: Callable[[int], Result | None], eliminate: Callable[[Plan], Result]
) -> Result:
    """``iterate`` takes the number of restarts that it may use."""
    planner, sweep = Planner(), SWEEP_WORK * matrix.nnz
    efforts = ((BRIEF_WORK + 10 * sweep, 4), (1e9 + 3_000 * sweep, 30), (MOST_WORK, 300))
    with np.errstate(all="ignore"):
        for most_work, restarts in efforts:
            if plan := planner.plan(matrix, most_work):
                return eliminate(plan)
            if (result := iterate(restarts)) is not None:
                return result
    raise SolverFailed(
        f"a policy's chain on {matrix.shape[0]:,} states mixes too slowly for iteration and fills "
        "in too much for elimination; lower the discount or make the model smaller"
    )


def _beyond_doubles() -> SolverFailed:
    return SolverFailed(
        "a policy's chain passes between some of its states so rarely that double precision "
        "cannot hold the chance; use a discount, or make the model smaller"
    )


def solve_leaky(matrix: Sparse, leak: Floats, rhs: Floats, transposed: bool = False) -> Floats:
    """Solve (I - Q) x = rhs, or its transpose, where row i of Q sums to 1 - leak[i]."""

    def eliminate(plan: Plan) -> Floats:
        factors = Factors(plan, np.ones(len(rhs)), leak)
        solution = factors.solve(rhs, transposed)
        if factors.underflowed or not np.isfinite(solution).all():
            raise _beyond_doubles()
        return solution

    def iterate(restarts: int) -> Floats | None:
        system, x = matrix.T.tocsr() if transposed else matrix, np.zeros(len(rhs))
        for _ in range(restarts + 1):
            for _ in range(_FIRST_SWEEPS):
                krylov.sweep(system, 1.0, transposed, x, rhs)
            residual, sizes = krylov.residual_of(system, 1.0, x, rhs)
            sizes += TINY
            if (error := largest(residual / sizes)) <= CHAIN_RESIDUAL:
                # Where the chain lingers, a wrong solution leaves a small residual too.
                lost = np.abs(residual).sum() if transposed else 0.0
                return x if lost <= STARTS_AGREE * np.abs(rhs).sum() else None
            arguments = (residual, sizes, _reduction(error), _STEPS_PER_RESTART)
            x += krylov.correct_leaky(system, transposed, *arguments).step
        return None

    return _either(matrix, iterate, eliminate)


def split(matrix: Sparse, inside: Ints) -> tuple[Sparse, Floats]:
    """Return the transitions within some states, and each one's chance of leaving them."""
    outside = np.ones(matrix.shape[0])
    outside[inside] = 0.0
    rows = matrix[inside]
    return rows[:, inside], rows @ outside


def discounted_distribution(matrix: Sparse, start: Floats, discount: float) -> Floats:
    """Solve x = (1 - discount) start + discount x P."""

    def eliminate(plan: Plan) -> Floats:
        factors = Factors(plan, np.full(len(start), discount), np.full(len(start), 1 - discount))
        return factors.solve((1 - discount) * start, transposed=True)

    return _either(matrix, lambda n: _iterate_distribution(matrix, start, discount, n), eliminate)


def stationary(matrix: Sparse, classes: Ints) -> Floats:
    """Return the stationary distribution of each class of a chain that has no transient state.

    ``classes`` numbers each state's class from 0.
    """
    inflows: Floats = matrix.T @ np.ones(len(classes))

    def iterate(restarts: int) -> Floats | None:
        start = np.zeros(len(classes))
        start[inflows.argmax()] = 1.0
        return None if classes.any() else _iterate_distribution(matrix, start, 1.0, restarts)

    def eliminate(plan: Plan) -> Floats:
        weights = inflows
        for _ in range(_MOST_ANCHORS):
            # Count the visits between two to an anchor. They overflow if it is very rare.
            leak = np.zeros(len(classes))
            leak[heaviest(weights, classes)] = 1.0
            factors = Factors(plan, 1 - leak, leak)
            weights = factors.solve(matrix.T @ leak, transposed=True)
            weights = np.where(leak, 1.0, np.nan_to_num(weights, nan=0.0, posinf=1 / TINY))
            if weights.max() < RARE_ANCHOR / TINY and not factors.underflowed:
                return weights / np.bincount(classes, weights)[classes]
        raise _beyond_doubles()

    return _either(matrix, iterate, eliminate)


def heaviest(weights: Floats, classes: Ints) -> Ints:
    """Return the state of greatest weight in each class."""
    if not classes.any():
        return np.array([weights.argmax()])
    ranked = np.lexsort((-weights, classes))
    return ranked[np.flatnonzero(np.diff(classes[ranked], prepend=-1))]


def _reduction(error: float) -> float:
    return max(0.1 * CHAIN_RESIDUAL / error, np.sqrt(CHAIN_RESIDUAL) / 100)


def _iterate_distribution(
    matrix: Sparse, start: Floats, discount: float, restarts: int
) -> Floats | None:
    transposed, rhs = matrix.T.tocsr(), (1 - discount) * start

    def settled(x: Floats) -> Floats | None:
        for _ in range(restarts + 1):
            for _ in range(_FIRST_SWEEPS):
                krylov.sweep(transposed, discount, True, x, rhs)
            x /= x.sum()
            residual, sizes = krylov.residual_of(transposed, discount, x, rhs)
            sizes += TINY
            if (error := largest(residual / sizes)) <= CHAIN_RESIDUAL:
                return x
            arguments = (residual, sizes, _reduction(error), _STEPS_PER_RESTART)
            x = np.abs(x + krylov.correct_distribution(transposed, discount, *arguments).step)
        return None

    x = settled(np.full(len(start), 1 / len(start)))
    if x is not None and discount > LONG_HORIZON:
        # A nearly decomposable chain leaves a tiny residual whatever the mass of its blocks.
        # A second start, with other masses, then ends somewhere else.
        second = settled(x * np.linspace(0.5, 1.5, len(x)) + (np.arange(len(x)) == x.argmax()))
        if second is None or np.abs(x - second).sum() > STARTS_AGREE:
            return None
    return x


def _iterate_values(
    matrix: Sparse, cost: Floats, discount: float, anchor: int, guess: Floats, restarts: int
) -> tuple[float, Floats] | None:
    """Solve  gain + h = cost + discount P h,  with h[anchor] = 0; at discount 1, for one class."""
    gain, h = 0.0, guess - guess[anchor]
    for _ in range(restarts + 1):
        krylov.sweep(matrix, discount, False, h, cost - gain)
        gain += (1 - discount) * h[anchor]
        h -= h[anchor]
        residual, sizes = krylov.residual_of(matrix, discount, h, cost, gain)
        sizes += TINY
        if (error := largest(residual / sizes)) <= CHAIN_RESIDUAL:
            return gain, h
        arguments = (residual, sizes, _reduction(error), _STEPS_PER_RESTART)
        correction = krylov.correct_values(matrix, discount, *arguments)
        gain, h = gain + correction.gain, h + correction.step
    return None


def discounted_values(
    matrix: Sparse, cost: Floats, discount: float, start: Floats, guess: Floats
) -> tuple[float, Floats]:
    """Return a scalar gain and h such that the values are  h + gain / (1 - discount).

    The split keeps the digits that tell states apart when the discount is near 1.
    """
    anchor = int(start.argmax())
    return _either(
        matrix,
        lambda restarts: _iterate_values(matrix, cost, discount, anchor, guess, restarts),
        lambda plan: Cycles(plan, start, discount, 1 - discount, anchor).values(cost),
    )


def bias(matrix: Sparse, excess: Floats, anchors: Ints, guess: Floats) -> Floats:
    """Solve h = excess + P h, with h = 0 at one anchor in each recurrent class."""
    leak = np.zeros(len(excess))
    leak[anchors] = 1.0

    def iterate(restarts: int) -> Floats | None:
        if len(anchors) > 1:
            return solve_leaky((matrix * (1 - leak)[:, None]).tocsr(), leak, excess * (1 - leak))
        solved = _iterate_values(matrix, excess, 1.0, int(anchors[0]), guess, restarts)
        return solved and solved[1]

    def eliminate(plan: Plan) -> Floats:
        factors = Factors(plan, 1 - leak, leak)
        h = factors.solve(excess * (1 - leak))
        if factors.underflowed or not np.isfinite(h).all():
            raise _beyond_doubles()
        return h

    return _either(matrix, iterate, eliminate)
