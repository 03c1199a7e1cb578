"""What an action, or a policy, loses against a solution, by the performance difference lemma.

Let c be the Lagrangian cost: the cost plus each constrained metric times its price (its Lagrange
multiplier). Let h be the optimal values for c. The advantage of a pair is
c + discount P h - gain - h,  which is never negative. By the lemma (Kakade and Langford, 2002), any
policy's Lagrangian cost exceeds the optimum by the sum of its pairs' advantages, weighted by its
own occupation measure.
"""

from functools import cached_property

import numpy as np

from aoilp._runtime.arrays import Flags, Floats
from aoilp._runtime.tolerances import ACTION_TIE, NO_LOSS, SUM_ROUNDING, TREE_GAP
from aoilp.chains import Occupation
from aoilp.errors import InvalidInput
from aoilp.problems import problem_of
from aoilp.reductions import Advantages, chain_for
from aoilp.solvers import Solution, occupation_in, relaxed_in, scale_of


class Optimum:
    """A solution, as the reference against which other policies are measured.

    Attributes:
        scale: The size that the objective would have if no costs cancelled. Rounding errors are
            relative to it.
        is_relaxed: Whether the solution's MDP only approximates its model, as one of beliefs does.
        is_zero: Whether the optimum is 0. A loss is then an absolute difference, not a relative
            one.
        is_exact: Whether the optimum is accurate enough to prove that a tree is the best.
    """

    def __init__(self, solution: Solution) -> None:
        if not isinstance(solution, Solution):
            raise InvalidInput(
                f"this takes the Solution that solve(mdp) returns, not a {type(solution).__name__}"
            )
        self.is_relaxed = relaxed_in(solution) is not solution
        solution = relaxed_in(solution)
        self.solution, self.problem = solution, problem_of(solution)
        self.occupation, self.scale = occupation_in(solution), scale_of(solution)
        may_be_zero = solution.certificate.lower <= 0 <= solution.certificate.upper
        self.is_zero = may_be_zero or abs(solution.objective) <= NO_LOSS * self.scale
        self.is_exact = solution.certificate.gap <= TREE_GAP

    def loss(self, occupation: Occupation) -> float:
        shortfall = self._shortfall(occupation)
        if shortfall <= NO_LOSS * self.scale:
            return 0.0
        return shortfall if self.is_zero else shortfall / abs(self.solution.objective)

    def loss_text(self, loss: float) -> str:
        if self.is_zero:
            return f"{loss:.3g} (the optimum is 0)"
        return f"{np.format_float_positional(100 * loss, 3, fractional=False, trim='-')}%"

    def is_reached_by(self, occupation: Occupation, tolerance: float) -> bool:
        is_as_good = self._shortfall(occupation) <= tolerance * self.scale
        return is_as_good and self.problem.meets_constraints(occupation)

    @property
    def advantages(self) -> Floats:
        return self._lagrangian.excess

    @cached_property
    def optimal_pairs(self) -> Flags:
        """The pairs that the policy takes, and those that tie with them."""
        excess, cost, next_size = self._lagrangian
        scale = self.occupation.rate(cost, absolute=True)
        tie = ACTION_TIE * scale + SUM_ROUNDING * (np.abs(cost) + next_size)
        return (excess <= tie) | (self.solution.policy.probabilities > 0)

    def _shortfall(self, occupation: Occupation) -> float:
        return self.problem.sign * (self.problem.objective(occupation) - self.solution.objective)

    @cached_property
    def _lagrangian(self) -> Advantages:
        chain, values = chain_for(self.problem), self.solution._values
        found = (chain.advantages(m, self.solution.objective, values) for m in self._multipliers())
        return min(found, key=lambda each: self.occupation.rate(np.nan_to_num(each.excess)))

    def _multipliers(self) -> list[Floats]:
        """Return the vectors of multipliers, one entry per constraint, that fit the prices.

        A solution has one price for each metric. If the metric has both a budget and a floor, the
        price belongs to the one whose level is nearer to the rate, and to either in a tie.
        """
        constraints, solution = self.problem.constraints, self.solution
        options = [np.zeros(len(constraints))]
        for metric, price in solution.prices.items():
            distances = {
                number: abs(constraint.level - solution.rates[metric])
                for number, constraint in enumerate(constraints)
                if constraint.metric == metric and price
            }
            nearest = [n for n in distances if distances[n] == min(distances.values())]
            steps = price / self.problem.criterion.span * np.eye(len(constraints))[nearest]
            options = [option + step for option in options for step in steps] or options
        return options
