"""The interface of a link in the chain of reductions, after that of CVXPY.

A link says whether it accepts a problem. It answers each question by asking the rest of the chain
about simpler problems, and by inverting their answers. The chain ends in `Core`, which is given a
finite MDP under the discounted or the average criterion.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from aoilp._runtime.arrays import Floats, frozen
from aoilp._runtime.lazy import Lazy
from aoilp._runtime.tolerances import DEFAULT_GAP, PRICED_GAP
from aoilp.chains import Occupation, Values
from aoilp.errors import SolverFailed
from aoilp.mdp import Policy, policy_for
from aoilp.problems import Problem, Score
from aoilp.solvers import (
    Frontier,
    LazyPolicies,
    Method,
    PolicyIteration,
    Solution,
    advantages,
    carried_over,
    policy_from,
    solve_core,
    trace_core,
)


class Advantages(NamedTuple):
    """For each pair, at some Lagrange multipliers.

    Attributes:
        excess: What the pair costs beyond the optimal value of its state.
        cost: Its Lagrangian cost.
        next_size: The expected absolute value of the next state, which bounds the rounding error.
    """

    excess: Floats
    cost: Floats
    next_size: Floats


class Reduction:
    """One link, for one problem. By default it passes each question on unchanged.

    Attributes:
        rest: Assembles the later links for a problem.
    """

    def __init__(self, problem: Problem, rest: Callable[[Problem], "Reduction"]) -> None:
        self.problem, self.rest = problem, rest

    @staticmethod
    def accepts(problem: Problem) -> bool:
        return True

    def solve(self, method: Method) -> Solution:
        return self.rest(self.problem).solve(method)

    def trace(self, tolerance: float) -> Frontier:
        """Return the optimum as a function of the level of the one constraint."""
        return self.rest(self.problem).trace(tolerance)

    def score(self, policy: Any) -> Score:
        """Return what a policy achieves. It may be anything that `evaluate` takes."""
        return self.rest(self.problem).score(policy)

    def finite(self) -> Problem:
        """Return the problem on one finite MDP of the model's states, to hand to other tools."""
        return self.rest(self.problem).finite()

    def advantages(
        self, multipliers: Floats, optimum: float, values: Lazy[Values] | None
    ) -> Advantages:
        """``values`` are those of the optimal policy, if they are known."""
        return self.rest(self.problem).advantages(multipliers, optimum, values)

    def policy_at(self, point: Floats) -> Policy:
        """Return the policy at a point of the problem's dual LP."""
        return self.rest(self.problem).policy_at(point)


class Equivalence(Reduction):
    """A reduction to one other problem, whose policies stand for those of the given one."""

    @property
    def reduced(self) -> Problem:
        raise NotImplementedError

    def inverted_policy(self, policy: Policy) -> Policy:
        raise NotImplementedError

    def inverted(self, found: Solution) -> Solution:
        return carried_over(found, self.problem, self.inverted_policy(found.policy))

    @contextmanager
    def inverting_errors(self) -> Iterator[None]:
        """Restate the errors of the block in terms of the given problem."""
        try:
            yield
        except SolverFailed as error:
            error.best = error.best and self.inverted(error.best)
            raise

    @property
    def factor(self) -> float:
        """The objective, as a multiple of the reduced problem's. The rates are the same in both."""
        return self.problem.criterion.span / self.reduced.criterion.span

    def solve(self, method: Method) -> Solution:
        with self.inverting_errors():
            found = self.rest(self.reduced).solve(method)
        return self.inverted(found)

    def trace(self, tolerance: float) -> Frontier:
        with self.inverting_errors():
            curve = self.rest(self.reduced).trace(tolerance)
        return replace(
            curve,
            objectives=frozen(self.factor * curve.objectives),
            policies=LazyPolicies(self.inverted_policy, curve.policies),
            _problem=self.problem,
        )


class Core(Reduction):
    """The last link, which hands the problem to `aoilp.solvers`."""

    def solve(self, method: Method) -> Solution:
        return solve_core(self.problem, method)

    def trace(self, tolerance: float) -> Frontier:
        return trace_core(self.problem, tolerance)

    def score(self, policy: Any) -> Score:
        return Score.of(self.problem, policy_for(self.problem.mdp, policy))

    def finite(self) -> Problem:
        return self.problem

    def advantages(
        self, multipliers: Floats, optimum: float, values: Lazy[Values] | None
    ) -> Advantages:
        problem, mdp = self.problem, self.problem.mdp
        cost = problem.lagrangian_cost(multipliers, ratio=problem.sign * optimum)
        if values and not problem.is_priced:
            optimal = values().scaled(problem.sign)
        else:
            iteration = PolicyIteration(mdp, problem.discount)
            iteration.minimize(cost, PRICED_GAP)
            optimal = iteration.values
        excess = advantages(mdp, cost, problem.discount, optimal)
        return Advantages(excess, cost, mdp.transitions @ np.abs(optimal.relative))

    def policy_at(self, point: Floats) -> Policy:
        """A state that the point never visits takes the action of the unconstrained optimum."""
        mdp = self.problem.mdp
        iteration = PolicyIteration(mdp, self.problem.discount)
        iteration.minimize(self.problem.cost, DEFAULT_GAP)
        flows = np.split(point[: 2 * mdp.n_pairs], [mdp.n_pairs])
        return policy_from(mdp, iteration.choice, *map(Occupation.of_dense, flows))
