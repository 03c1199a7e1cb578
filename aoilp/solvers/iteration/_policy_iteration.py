"""Policy iteration for one unconstrained cost, discounted or average, with proven bounds.

See Howard, "Dynamic Programming and Markov Processes", 1960. This module is the interface, and
joins three parts:

- `_policy_iteration_loop` alternates improvement and evaluation.
- `_iterative_refinement` proves bounds from the resulting values.
- `_multichain` takes over if the optimal gain may differ between states.
"""

import math
from functools import cached_property

import numpy as np

from aoilp._runtime.arrays import Floats, Ints, largest
from aoilp._runtime.tolerances import DEFAULT_GAP, GREATEST_COST
from aoilp.chains import Chain, EndComponents, Region, Values, end_components, values_of
from aoilp.mdp import MDP
from aoilp.solvers.iteration._bellman import Accuracy
from aoilp.solvers.iteration._iterative_refinement import Bounds, proven_bounds, total_lower_bound
from aoilp.solvers.iteration._multichain import MultichainSolver
from aoilp.solvers.iteration._policy_iteration_loop import PolicyIterationLoop, has_several_gains


class PolicyIteration:
    """Minimises one cost after another, each with a warm start from the last solution.

    Attributes:
        bounds: The bounds on the rate from the start that the last `minimize` proved.
    """

    def __init__(self, mdp: MDP, discount: float, guess: Values | None = None) -> None:
        self.mdp, self.discount = mdp, discount
        self.bounds = Bounds(-np.inf)
        self._search = PolicyIterationLoop(mdp, discount)
        if guess:
            self.start_from(guess)
        self._cost: Floats | None = None
        self._unit = 1.0
        self._is_decomposed = self._has_one_gain = False

    @property
    def choice(self) -> Ints:
        """The pair chosen in each state."""
        return self._search.at.choice

    @property
    def has_values(self) -> bool:
        """Whether the values are known. With several gains, `values` needs another evaluation."""
        return self._has_one_gain or not self._is_decomposed

    @property
    def has_cheap_steps(self) -> bool:
        """Whether `improve` is any quicker than `minimize`."""
        return not (self._is_decomposed or self._search.evaluator.is_exact)

    @property
    def values(self) -> Values:
        if not self.has_values and self._cost is not None:
            return values_of(self.mdp, self.choice, self._cost, self.discount)
        with np.errstate(over="ignore"):
            return self._search.at.values.scaled(self._unit)

    @property
    def rate(self) -> float:
        """The rate from the start, from the values. With several gains, its lower bound."""
        if not self.has_values:
            return self.bounds.lower
        return self._search.at.rate * self._unit

    def start_from(self, guess: Values) -> None:
        if np.isfinite(guess.relative.sum()):
            at = self._search.at
            at.gain, at.relative = float(np.mean(guess.gain)), guess.relative.copy()

    def minimize(self, cost: Floats, tolerance: float, scale: float | None = None) -> None:
        """Solve, and prove a bound to within ``tolerance`` times ``scale`` (or the optimum)."""
        self._cost, cost = cost, self._scaled(cost)
        with np.errstate(all="ignore"):
            found = self._minimize(cost, Accuracy(tolerance, scale and scale / self._unit))
        self.bounds = Bounds(found.lower * self._unit, found.upper * self._unit)

    def improve(self, cost: Floats, rounds: int, region: Region | None = None) -> None:
        """Move towards the optimum for a new cost, with no promise of reaching it.

        With a ``region``, only its states are evaluated.
        """
        self._cost = None
        if not self.has_cheap_steps:
            return self.minimize(cost, DEFAULT_GAP)
        with np.errstate(all="ignore"):
            return self._search.improve(self._scaled(cost), rounds, region)

    def proves_nonnegative(self, cost: Floats) -> bool:
        """After `minimize`, try to prove that no policy has a rate below exactly 0."""
        with np.errstate(all="ignore"):
            return total_lower_bound(self._search, self._scaled(cost), 0) > -np.inf

    def reached(self, choice: Ints | None = None) -> Chain:
        """Return the chain on the states that a policy reaches; by default, the current policy."""
        return self._search.evaluator.reached(self.choice if choice is None else choice)

    def _scaled(self, cost: Floats) -> Floats:
        """Divide a huge cost by a power of two, which is exact, so that values do not overflow."""
        excess = largest(cost) / GREATEST_COST
        self._unit = 2.0 ** math.ceil(math.log2(excess)) if excess > 1 else 1.0
        return cost if self._unit == 1 else cost / self._unit

    def _minimize(self, cost: Floats, accuracy: Accuracy) -> Bounds:
        search = self._search
        if not self._is_decomposed and search.solve(cost, accuracy, self._is_multichain):
            goal = accuracy.goal(search.at.rate)
            found = proven_bounds(search, cost, goal)
            is_close = found.lower >= search.at.rate - 4 * goal
            is_tight = is_close and not has_several_gains(search.at, cost)
            if is_tight or self.discount < 1 or self._components.groups.max() == 0:
                return Bounds(max(found.lower, float(cost.min())), found.upper)
        self._is_decomposed = True
        decomposed = self._multichain.solve(cost, accuracy)
        self._has_one_gain = decomposed.is_uniform
        if decomposed.is_uniform:  # the loop can then optimise the bias too
            search.solve(cost, accuracy)
            self._has_one_gain = not has_several_gains(search.at, cost)
        if not self._has_one_gain:
            self.choice[:] = decomposed.choice()
        return Bounds(decomposed.lower)

    def _is_multichain(self) -> bool:
        return self.discount == 1 and len(self._components.numbers) > 1

    @cached_property
    def _components(self) -> EndComponents:
        return end_components(self.mdp)

    @cached_property
    def _multichain(self) -> MultichainSolver:
        return MultichainSolver(self.mdp, self._components)
