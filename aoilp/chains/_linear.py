"""The linear systems of a Markov chain, each solved by whichever method can vouch for the result.

Elimination is exact in every entry but can fill in badly, and iteration stalls where the chain
mixes slowly. So each gets a short try before either gets a long one. A discount of 1 stands for
the long-run average.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeVar

import numpy as np

from aoilp._runtime.arrays import Floats, Ints, Sparse, largest
from aoilp._runtime.tolerances import (
    CHAIN_RESIDUAL,
    LONG_HORIZON,
    LONG_SUM_RESIDUAL,
    RARE_ANCHOR,
    SECOND_START,
    STARTS_AGREE,
    TINY,
)
from aoilp.chains._cycles import Cycles
from aoilp.chains._elimination import Factors
from aoilp.chains._krylov import System
from aoilp.chains._ordering import SWEEP_WORK, Plan, Planner
from aoilp.errors import SolverFailed

Result = TypeVar("Result")
# Gives the sizes, by state, of each amount whose mean is wanted of a distribution.
Stakes = Callable[[], Iterable[Floats]]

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
    efforts = ((BRIEF_WORK + 10 * sweep, 8), (1e9 + 3_000 * sweep, 30), (MOST_WORK, 300))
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
        system, x = System.of(matrix, transposed), np.zeros(len(rhs))
        error = np.inf
        for _ in range(restarts + 1):
            for _ in range(_FIRST_SWEEPS):
                system.sweep(1.0, x, rhs)
            change, sizes = system.change(1.0, x, rhs), system.sizes(x, rhs)
            before, error = error, largest(change / sizes)
            if _is_settled(error, before):
                # Where the chain lingers, a wrong solution leaves a small residual too.
                lost = abs((x * leak).sum() - rhs.sum()) if transposed else 0.0
                return x if lost <= STARTS_AGREE * np.abs(rhs).sum() else None
            x += system.correct_leaky(change, sizes, _reduction(error), _STEPS_PER_RESTART).step
        return None

    return _either(matrix, iterate, eliminate)


def split(matrix: Sparse, inside: Ints) -> tuple[Sparse, Floats]:
    """Return the transitions within some states, and each one's chance of leaving them."""
    outside = np.ones(matrix.shape[0])
    outside[inside] = 0.0
    rows = matrix[inside]
    return rows[:, inside], rows @ outside


def discounted_distribution(
    matrix: Sparse, start: Floats, discount: float, stakes: Stakes
) -> Floats:
    """Solve x = (1 - discount) start + discount x P."""

    def eliminate(plan: Plan) -> Floats:
        factors = Factors(plan, np.full(len(start), discount), np.full(len(start), 1 - discount))
        return factors.solve((1 - discount) * start, transposed=True)

    iterate = partial(_iterate_distribution, matrix, (1 - discount) * start, discount, stakes)
    return _either(matrix, iterate, eliminate)


def stationary(matrix: Sparse, classes: Ints, stakes: Stakes) -> Floats:
    """Return the stationary distribution of each class of a chain that has no transient state.

    ``classes`` numbers each state's class from 0.
    """
    inflows: Floats = matrix.T @ np.ones(len(classes))

    def iterate(restarts: int) -> Floats | None:
        if classes.any():
            return None
        return _iterate_distribution(matrix, np.zeros(len(classes)), 1.0, stakes, restarts)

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


def _is_settled(error: float, before: float) -> bool:
    return error <= CHAIN_RESIDUAL or before / 2 < error <= LONG_SUM_RESIDUAL


def _reduction(error: float) -> float:
    return max(0.1 * CHAIN_RESIDUAL / error, np.sqrt(CHAIN_RESIDUAL) / 100)


def _iterate_distribution(
    matrix: Sparse, rhs: Floats, discount: float, stakes: Stakes, restarts: int
) -> Floats | None:
    system, size = System.of(matrix, transposed=True), len(rhs)
    amounts = [sizes / sizes.max() for sizes in stakes() if sizes.any()]

    def settled(x: Floats) -> Floats | None:
        error = np.inf
        for _ in range(restarts + 1):
            for _ in range(_FIRST_SWEEPS):
                system.sweep(discount, x, rhs)
            x /= x.sum()
            # A probability needs digits of its own as long as it can move the mean of an amount.
            floor = min((np.einsum("i,i", x, sizes) for sizes in amounts), default=1.0) / size
            change, sizes = system.change(discount, x, rhs), x + floor + TINY
            before, error = error, largest(change / sizes)
            if _is_settled(error, before):
                return x
            arguments = (change, sizes, _reduction(error), _STEPS_PER_RESTART)
            moved = x + system.correct_distribution(discount, *arguments).step
            # What is left of a vast overestimate is noise; sweeps fill it in again from below.
            x = np.where(moved > SECOND_START * x, moved, 0.0)
        return None

    x = settled(np.full(size, 1 / size))
    if x is not None and discount > LONG_HORIZON:
        # A nearly decomposable chain leaves a tiny residual whatever the mass of its blocks.
        # A second start, with a little more in one block, then ends somewhere else.
        second = x.copy()
        second[x.argmax()] += SECOND_START
        if (other := settled(second)) is None or np.abs(x - other).sum() > STARTS_AGREE:
            return None
    return x


def _iterate_values(
    matrix: Sparse, cost: Floats, discount: float, anchor: int, guess: Floats, restarts: int
) -> tuple[float, Floats] | None:
    """Solve  gain + h = cost + discount P h,  with h[anchor] = 0; at discount 1, for one class."""
    system, gain, h = System.of(matrix), 0.0, guess - guess[anchor]
    error = np.inf
    for _ in range(restarts + 1):
        system.sweep(discount, h, cost - gain)
        gain += (1 - discount) * h[anchor]
        h -= h[anchor]
        change, sizes = system.change(discount, h, cost - gain), system.sizes(h, cost) + abs(gain)
        before, error = error, largest(change / sizes)
        if _is_settled(error, before):
            return gain, h
        arguments = (change, sizes, _reduction(error), _STEPS_PER_RESTART)
        correction = system.correct_values(discount, *arguments)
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
