"""The linear equations of a Markov chain, solved by elimination or by iterative refinement.

There is one class for each kind of equations: those of transient states, of a distribution, and of
values (the Poisson equation). Each says how to eliminate, how to iterate, and when the result of an
iteration is accurate. A discount of 1 stands for the long-run average. A state's *leak* is the
probability that the chain ends there, and an *anchor* is a reference state of a recurrent class.
"""

from collections.abc import Callable, Iterable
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
    VANISHING_LEAK,
)
from aoilp.chains._chain import Chain
from aoilp.chains.equations._cycles import Cycles
from aoilp.chains.equations._elimination import Factors
from aoilp.chains.equations._evaluators import ChainMatrix, Equations, EvaluatorChooser
from aoilp.chains.equations._ordering import SymbolicFactorization
from aoilp.chains.equations._systems import EvaluatorStatus, Residual, System
from aoilp.errors import SolverFailed

# Yields each metric's absolute amounts by state. They decide how accurate a distribution must be.
AbsoluteAmounts = Callable[[], Iterable[Floats]]
SomeEquations = TypeVar("SomeEquations", bound=Equations)

# A few sweeps give even the smallest entries their order of magnitude, which sets their weights.
_FIRST_SWEEPS = 3
# The error of a distribution is taken to be this many times its residual (`on-demand`).
_ERROR_PER_RESIDUAL = 1e4
_MOST_ANCHORS = 20


def solve_leaky(matrix: Sparse, leak: Floats, rhs: Floats, transposed: bool = False) -> Floats:
    """Solve (I - Q) x = rhs, or its transpose, where row i of Q sums to 1 - leak[i]."""
    return _solved(matrix, _TransientEquations(leak, rhs, transposed)).x


def discounted_distribution(
    matrix: Sparse,
    start: Floats,
    discount: float,
    absolute_amounts: AbsoluteAmounts,
    guess: Floats | None,
) -> Floats:
    """Solve x = (1 - discount) start + discount x P."""
    return _solved(matrix, _DistributionEquations(start, discount, absolute_amounts, guess)).x


def stationary(
    matrix: Sparse, classes: Ints, absolute_amounts: AbsoluteAmounts, guess: Floats | None
) -> Floats:
    """Return the stationary distribution of each class of a chain that has no transient state.

    ``classes`` numbers each state's class from 0.
    """
    return _solved(matrix, _StationaryEquations(classes, absolute_amounts, guess)).x


def unconfirmed_distribution(
    chain: Chain,
    discount: float,
    absolute_amounts: list[Floats],
    guess: Floats,
    chooser: EvaluatorChooser,
) -> Floats:
    """Return the share of time in each state, without the check from a second starting vector.

    If the chain has several recurrent classes, their total shares may be in any proportion.
    """
    equations = _UnconfirmedEquations(chain.start, discount, lambda: absolute_amounts, guess)
    chooser.solve(ChainMatrix(chain.matrix), equations)
    return equations.x


def discounted_values(
    matrix: Sparse, cost: Floats, discount: float, start: Floats, guess: Floats
) -> tuple[float, Floats]:
    """Return a scalar gain and h such that the values are  h + gain / (1 - discount).

    The split keeps the digits that tell states apart when the discount is near 1.
    """
    equations = _solved(matrix, _ValueEquations(cost, discount, start, guess))
    return equations.gain, equations.h


def bias(matrix: Sparse, excess: Floats, anchors: Ints, guess: Floats) -> Floats:
    """Solve h = excess + P h, with h = 0 at one anchor in each recurrent class."""
    leak = np.zeros(len(excess))
    leak[anchors] = 1.0
    if len(anchors) > 1:
        return solve_leaky((matrix * (1 - leak)[:, None]).tocsr(), leak, excess * (1 - leak))
    return _solved(matrix, _ValueEquations(excess, 1.0, leak, guess)).h


def split(matrix: Sparse, inside: Ints) -> tuple[Sparse, Floats]:
    """Return the transitions within some states, and each one's probability of leaving them."""
    outside = np.ones(matrix.shape[0])
    outside[inside] = 0.0
    rows = matrix[inside]
    return rows[:, inside], rows @ outside


def heaviest(weights: Floats, classes: Ints) -> Ints:
    """Return the state of greatest weight in each class."""
    if not classes.any():
        return np.array([weights.argmax()])
    ranked = np.lexsort((-weights, classes))
    return ranked[np.flatnonzero(np.diff(classes[ranked], prepend=-1))]


def _solved(matrix: Sparse, equations: SomeEquations) -> SomeEquations:
    EvaluatorChooser(matrix).solve(ChainMatrix(matrix), equations)
    return equations


def _underflow_error() -> SolverFailed:
    return SolverFailed(
        "a policy's chain passes between some of its states so rarely that the probability is too "
        "small for double precision; use a discount, or make the model smaller"
    )


def _substituted(factors: Factors, rhs: Floats, transposed: bool) -> Floats:
    solution = factors.solve(rhs, transposed)
    if factors.underflowed or not np.isfinite(solution).all():
        raise _underflow_error()
    return solution


class _ResidualTest:
    """The stopping test: the largest residual, relative to the terms of its own equation."""

    def __init__(self) -> None:
        self._error = np.inf

    def has_converged(self, change: Floats, sizes: Floats) -> bool:
        before, self._error = self._error, largest(change / sizes)
        return self._error <= CHAIN_RESIDUAL or before / 2 < self._error <= LONG_SUM_RESIDUAL

    def residual(self, change: Floats, sizes: Floats, most_sweeps: int) -> Residual:
        """Ask for the reduction that is still needed. One correction can gain half the digits."""
        reduction = max(0.1 * CHAIN_RESIDUAL / self._error, float(np.sqrt(CHAIN_RESIDUAL)) / 100)
        return Residual(change, sizes, reduction, most_sweeps)


def _accepted_if(is_right: bool) -> EvaluatorStatus:
    return EvaluatorStatus.SOLVED if is_right else EvaluatorStatus.REFUSED


class _TransientEquations:
    def __init__(self, leak: Floats, rhs: Floats, transposed: bool) -> None:
        self._leak, self._rhs, self.is_transposed = leak, rhs, transposed
        self.x, self._test = np.zeros(len(rhs)), _ResidualTest()

    def eliminate(self, symbolic: SymbolicFactorization) -> EvaluatorStatus:
        factors = Factors(symbolic, np.ones(len(self.x)), self._leak)
        self.x = _substituted(factors, self._rhs, self.is_transposed)
        return EvaluatorStatus.EXACT

    def iterate(self, system: System, most_sweeps: int) -> EvaluatorStatus:
        x, rhs = self.x, self._rhs
        for _ in range(_FIRST_SWEEPS):
            system.sweep(1.0, x, rhs)
        change, sizes = system.change(1.0, x, rhs), system.sizes(x, rhs)
        if self._test.has_converged(change, sizes):
            # If the chain ends slowly, a wrong x has a small residual too, so check the total mass.
            lost = abs((x * self._leak).sum() - rhs.sum()) if self.is_transposed else 0.0
            return _accepted_if(lost <= STARTS_AGREE * np.abs(rhs).sum())
        residual = self._test.residual(change, sizes, most_sweeps)
        correction = system.correct_leaky(self._leak, residual)
        x += correction.step
        return correction.status


class _DistributionEquations:
    is_transposed = True

    def __init__(
        self, start: Floats, discount: float, amounts: AbsoluteAmounts, guess: Floats | None
    ) -> None:
        self._start, self._discount, self._stakes = start, discount, amounts
        self._rhs = (1 - discount) * start
        self.x = np.full(len(start), 1 / len(start)) if guess is None else guess + TINY
        self._test = _ResidualTest()
        self._amounts: list[Floats] | None = None
        self._first: Floats | None = None

    def eliminate(self, symbolic: SymbolicFactorization) -> EvaluatorStatus:
        kept = np.full(len(self.x), self._discount)
        self.x = Factors(symbolic, kept, 1 - kept).solve(self._rhs, transposed=True)
        return EvaluatorStatus.EXACT

    def iterate(self, system: System, most_sweeps: int) -> EvaluatorStatus:
        x, rhs, discount = self.x, self._rhs, self._discount
        for _ in range(_FIRST_SWEEPS):
            system.sweep(discount, x, rhs)
        x /= x.sum()
        change, sizes = system.change(discount, x, rhs), x + self._negligible_probability()
        if self._test.has_converged(change, sizes):
            return self._confirmed() if discount > LONG_HORIZON else EvaluatorStatus.SOLVED
        # The missing mass may belong to any state, and multigrid stalls if a size is far too low.
        sizes += min(_ERROR_PER_RESIDUAL * np.abs(change).sum(), 1.0) / len(x)
        residual = self._test.residual(change, sizes, most_sweeps)
        correction = system.correct_distribution(discount, residual)
        moved = x + correction.step
        # An entry that nearly cancels is rounding noise. Set it to 0, and let sweeps restore it.
        self.x = np.where(moved > SECOND_START * x, moved, 0.0)
        return correction.status

    def _negligible_probability(self) -> float:
        """Return the probability below which a state is too rare to affect any metric's mean."""
        if self._amounts is None:
            self._amounts = [sizes / sizes.max() for sizes in self._stakes() if sizes.any()]
        means = (float(np.einsum("i,i", self.x, sizes)) for sizes in self._amounts)
        return min(means, default=1.0) / len(self.x) + TINY

    def _confirmed(self) -> EvaluatorStatus:
        """Solve again from a perturbed vector, and accept the result only if both agree.

        A nearly decomposable chain has a tiny residual however the mass is split among its blocks,
        so the residual alone proves nothing. The two results then differ.
        """
        first, self._first, self._test = self._first, None, _ResidualTest()
        if first is not None:
            return _accepted_if(np.abs(first - self.x).sum() <= STARTS_AGREE)
        self._first = self.x.copy()
        self.x[self.x.argmax()] += SECOND_START
        return EvaluatorStatus.IMPROVED


class _StationaryEquations(_DistributionEquations):
    def __init__(self, classes: Ints, amounts: AbsoluteAmounts, guess: Floats | None) -> None:
        super().__init__(np.zeros(len(classes)), 1.0, amounts, guess)
        self._classes = classes

    def iterate(self, system: System, most_sweeps: int) -> EvaluatorStatus:
        if self._classes.any():
            return EvaluatorStatus.REFUSED
        return super().iterate(system, most_sweeps)

    def eliminate(self, symbolic: SymbolicFactorization) -> EvaluatorStatus:
        classes, flipped = self._classes, symbolic.matrix.T
        weights: Floats = flipped @ np.ones(len(classes))
        for _ in range(_MOST_ANCHORS):
            # Count the visits between returns to an anchor. They overflow if the anchor is rare.
            leak = np.zeros(len(classes))
            leak[heaviest(weights, classes)] = 1.0
            factors = Factors(symbolic, 1 - leak, leak)
            weights = factors.solve(flipped @ leak, transposed=True)
            weights = np.where(leak, 1.0, np.nan_to_num(weights, nan=0.0, posinf=1 / TINY))
            if weights.max() < RARE_ANCHOR / TINY and not factors.underflowed:
                self.x = weights / np.bincount(classes, weights)[classes]
                return EvaluatorStatus.EXACT
        raise _underflow_error()


class _UnconfirmedEquations(_DistributionEquations):
    def eliminate(self, symbolic: SymbolicFactorization) -> EvaluatorStatus:
        self.x = Cycles(symbolic, self._start, self._discount, int(self.x.argmax())).distribution()
        self.x[self.x < np.sqrt(VANISHING_LEAK)] = 0.0  # transient states
        return EvaluatorStatus.EXACT

    def _confirmed(self) -> EvaluatorStatus:
        return EvaluatorStatus.SOLVED


class _ValueEquations:
    """gain + h = cost + discount P h,  with h = 0 at the likeliest start.

    At a discount of 1 the chain has one recurrent class, which holds that start, and the gain is 0.
    """

    is_transposed = False

    def __init__(self, cost: Floats, discount: float, start: Floats, guess: Floats) -> None:
        self._cost, self._discount, self._start = cost, discount, start
        self._anchor, self._test = int(start.argmax()), _ResidualTest()
        self.gain, self.h = 0.0, guess - guess[self._anchor]

    def eliminate(self, symbolic: SymbolicFactorization) -> EvaluatorStatus:
        discount, start = self._discount, self._start
        if discount < 1:
            self.gain, self.h = Cycles(symbolic, start, discount, self._anchor).values(self._cost)
        else:
            factors = Factors(symbolic, 1 - start, start)
            self.h = _substituted(factors, self._cost * (1 - start), False)
        return EvaluatorStatus.EXACT

    def iterate(self, system: System, most_sweeps: int) -> EvaluatorStatus:
        h, cost, discount = self.h, self._cost, self._discount
        system.sweep(discount, h, cost - self.gain)
        self.gain += (1 - discount) * h[self._anchor]
        h -= h[self._anchor]
        change = system.change(discount, h, cost - self.gain)
        sizes = system.sizes(h, cost) + abs(self.gain)
        if self._test.has_converged(change, sizes):
            return EvaluatorStatus.SOLVED
        residual = self._test.residual(change, sizes, most_sweeps)
        correction = system.correct_values(discount, residual)
        self.gain += correction.gain
        h += correction.step
        return correction.status
