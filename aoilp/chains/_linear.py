"""The linear systems of a Markov chain, each solved by whichever method can vouch for the result.

Small systems are eliminated. Large ones are iterated, since elimination can fill in badly, and
eliminated only if the iteration stalls. A discount of 1 stands for the long-run average.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from aoilp._runtime.arrays import Floats, Ints, Sparse, largest
from aoilp.chains._elimination import SMALL, Factors, TooMuchFill
from aoilp.chains._krylov import System
from aoilp.errors import SolverFailed

Result = TypeVar("Result")

_RESIDUAL = 1e-13
# Restarts of the iteration, then work allowed to the elimination: a short try of each comes first.
_EFFORTS = ((4, 2e9), (60, 4e9))


def _either(
    size: int, iterate: Callable[[int], Result | None], eliminate: Callable[[float], Result]
) -> Result:
    for restarts, most_work in _EFFORTS:
        if size > SMALL and (result := iterate(restarts)) is not None:
            return result
        try:
            return eliminate(most_work)
        except TooMuchFill:
            continue
    raise SolverFailed(
        f"a policy's chain on {size:,} states mixes too slowly for iteration and fills in too "
        "much for elimination; lower the discount or make the model smaller"
    )


def solve_leaky(matrix: Sparse, leak: Floats, rhs: Floats, transposed: bool = False) -> Floats:
    """Solve (I - Q) x = rhs, or its transpose, where row i of Q sums to 1 - leak[i]."""

    def iterate(restarts: int) -> Floats | None:
        system = System(matrix.T.tocsr() if transposed else matrix, 1.0, 0.0, transposed)
        x = np.zeros(len(rhs))
        scale = np.abs(rhs).sum() if transposed else largest(rhs)
        return x if system.solve(rhs, x, 10 * _RESIDUAL * scale, restarts) else None

    return _either(
        len(rhs), iterate, lambda work: Factors(matrix, leak, work).solve(rhs, transposed)
    )


def split(matrix: Sparse, inside: Ints) -> tuple[Sparse, Floats]:
    """Return the transitions within some states, and each one's chance of leaving them."""
    outside = np.ones(matrix.shape[0])
    outside[inside] = 0.0
    rows = matrix[inside]
    return rows[:, inside], rows @ outside


def discounted_distribution(matrix: Sparse, start: Floats, discount: float) -> Floats:
    """Solve x = (1 - discount) start + discount x P."""
    rhs = (1 - discount) * start

    def eliminate(work: float) -> Floats:
        leak = np.full(len(rhs), 1 - discount)
        return Factors(discount * matrix, leak, work).solve(rhs, transposed=True)

    return _either(len(rhs), lambda n: _iterate_distribution(matrix, rhs, discount, n), eliminate)


def stationary(matrix: Sparse, classes: Ints) -> Floats:
    """Return the stationary distribution of each class of a chain that has no transient state.

    ``classes`` numbers each state's class from 0.
    """
    size = len(classes)

    def iterate(restarts: int) -> Floats | None:
        return None if classes.any() else _iterate_distribution(matrix, np.zeros(size), 1, restarts)

    def eliminate(work: float) -> Floats:
        weights = matrix.T @ np.ones(size)
        for _ in range(100):
            # Count the visits between two to an anchor. They overflow if it is very rare.
            anchors = heaviest(weights, classes)
            others = np.setdiff1d(np.arange(size), anchors)
            weights = np.ones(size)
            if len(others):
                inflow = matrix[anchors].sum(axis=0)[others]
                visits = Factors(*split(matrix, others), work).solve(inflow, transposed=True)
                weights[others] = np.nan_to_num(visits, nan=0.0, posinf=1e300)
            if weights.max() < 1e100:
                return weights / np.bincount(classes, weights)[classes]
        raise SolverFailed("the stationary probabilities span more than floating point can hold")

    return _either(size, iterate, eliminate)


def heaviest(weights: Floats, classes: Ints) -> Ints:
    """Return the state of greatest weight in each class."""
    ranked = np.lexsort((-weights, classes))
    return ranked[np.flatnonzero(np.diff(classes[ranked], prepend=-1))]


def _iterate_distribution(
    matrix: Sparse, rhs: Floats, discount: float, restarts: int
) -> Floats | None:
    size = len(rhs)
    system = System(matrix.T.tocsr(), discount, 1 / size, backward=True)
    x = np.full(size, 1 / size)
    if not system.solve(rhs + 1 / size, x, _RESIDUAL, restarts):
        return None
    if discount > 0.999:
        # A nearly decomposable chain leaves a tiny residual whatever the mass of its blocks.
        # A second start, with all mass in one block, then ends somewhere else.
        second = np.zeros(size)
        second[x.argmax()] = 1.0
        converged = system.solve(rhs + 1 / size, second, _RESIDUAL, restarts)
        if not converged or np.abs(x - second).sum() > 100 * _RESIDUAL:
            return None
    np.maximum(x, 0.0, out=x)
    return x / x.sum()


def iterate_values(
    matrix: Sparse, cost: Floats, discount: float, guess: Floats, restarts: int
) -> tuple[float, Floats] | None:
    """Solve  gain + h = cost + discount P h  by iteration; at discount 1, for one class only."""
    system = System(matrix, discount, 1 / len(cost), backward=False)
    x = guess - guess.mean()
    x += (cost - x + discount * (matrix @ x)).mean() / (2 - discount)
    for _ in range(restarts):
        if system.solve(cost, x, _RESIDUAL / 10 * (largest(cost) + largest(x)), 1):
            mean = float(x.mean())
            return (2 - discount) * mean, x - mean
    return None


def discounted_values(
    matrix: Sparse, cost: Floats, discount: float, guess: Floats
) -> tuple[float, Floats]:
    """Return a scalar gain and h such that the values are  h + gain / (1 - discount).

    The split keeps the digits that tell states apart when the discount is near 1.
    """

    def eliminate(work: float) -> tuple[float, Floats]:
        factors = Factors(discount * matrix, np.full(len(cost), 1 - discount), work)
        gain = (1 - discount) * float(np.median(factors.solve(cost)))
        return gain, factors.solve(cost - gain)

    return _either(len(cost), lambda n: iterate_values(matrix, cost, discount, guess, n), eliminate)


def bias(matrix: Sparse, excess: Floats, anchors: Ints, guess: Floats) -> Floats:
    """Solve h = excess + P h, with h = 0 at one anchor in each recurrent class."""
    can_iterate = len(anchors) == 1 and len(excess) > SMALL
    if can_iterate and (solved := iterate_values(matrix, excess, 1.0, guess, _EFFORTS[0][0])):
        return solved[1] - solved[1][anchors[0]]
    h = np.zeros(len(excess))
    others = np.setdiff1d(np.arange(len(h)), anchors)
    if len(others):
        h[others] = solve_leaky(*split(matrix, others), excess[others])
    return h
