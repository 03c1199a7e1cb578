"""The certificate of optimality, by weak duality. It is computed from the MDP's own data.

The lower bound is the objective of a feasible point of the primal LP. No policy that meets the
constraints can beat it. With constraints, it is the Lagrangian bound at the final prices (Lagrange
multipliers); see Altman, "Constrained Markov Decision Processes".

The upper bound is the cost of the returned policy, and is proven in the same way. The policy's
chain is an MDP with one action in each state, and a lower bound on the negated cost is an upper
bound on the cost. Both bounds include the rounding errors.
"""

import math
from dataclasses import dataclass

import numpy as np

from aoilp._runtime.arrays import Floats
from aoilp._runtime.tolerances import DATA_ROUNDING, EPSILON, MARGIN, SLACK
from aoilp.chains import Chain, Occupation, Values, bare_mdp
from aoilp.problems import Problem
from aoilp.solvers._tolerance_shares import ToleranceShares
from aoilp.solvers.iteration._policy_iteration import PolicyIteration

# The number of roundings in a state's mean over its actions, a stored row's sum and the discount.
_ROUNDINGS = 8


@dataclass(frozen=True)
class Certificate:
    """A lower and an upper bound on the optimum. They allow for rounding errors.

    Attributes:
        lower: When minimising, no policy does better. When maximising, the returned policy does no
            worse.
        upper: When minimising, the returned policy does no worse. When maximising, no policy does
            better.
        gap: The distance between them, relative to the objective. If amounts of both signs cancel,
            it is relative to the sum of their absolute values under the returned policy.
        solver_objective: What the method itself returned, before any clean-up.
    """

    lower: float
    upper: float
    gap: float
    solver_objective: float


@dataclass(frozen=True)
class Proof:
    """A proven lower bound on the cost's rate, against which policies are certified.

    Attributes:
        multipliers: The prices at which ``lower`` was found.
        solver_rate: What the method itself returned.
        values: The values of the Lagrangian cost, if known. They serve only as a warm start.
    """

    problem: Problem
    shares: ToleranceShares
    lower: float
    multipliers: Floats
    solver_rate: float
    values: Values | None = None

    def certify(
        self,
        chain: Chain,
        occupation: Occupation,
        upper: float = math.inf,
        slopes: Floats | None = None,
    ) -> Certificate | None:
        """Return the certificate of a policy, or None if it does not meet the constraints.

        ``upper`` is an upper bound on its cost that is known already. ``slopes`` are the prices of
        tightening the constraints.
        """
        if not (found := self.policy_bound(chain, occupation, upper, slopes)):
            return None
        problem, (upper, priced_violation) = self.problem, found
        abs_cost = problem.rate(occupation, problem.metric, absolute=True)
        lower = self.lower - priced_violation
        return self.between(lower, upper, abs_cost, problem.scale(occupation))

    def policy_bound(
        self,
        chain: Chain,
        occupation: Occupation,
        upper: float = math.inf,
        slopes: Floats | None = None,
    ) -> tuple[float, float] | None:
        """Return an upper bound on the policy's cost, and its priced constraint violation.

        Return None if a violation is above the feasibility tolerance, `SLACK`.
        """
        problem, shares = self.problem, self.shares
        excess = problem.excess(occupation)
        if not problem.time(occupation) or np.any(excess > SLACK):
            return None
        policy = _PolicyBounds(problem, chain, occupation)
        scale, sizes = problem.scale(occupation), problem.sizes(occupation)
        abs_cost = problem.rate(occupation, problem.metric, absolute=True)
        accuracies = np.maximum(-excess, MARGIN) / 4
        rates = [
            policy.upper_bound(constraint.metric, constraint.sign, accuracy)
            for constraint, accuracy in zip(problem.constraints, accuracies, strict=True)
        ]
        violation = np.maximum(rates - problem.limits, 0.0)
        if np.any(violation > SLACK * sizes):
            return None
        if not upper - self.lower <= (shares.tolerance - shares.slack) * abs_cost:
            guess = self.values and policy.guess_cost_values(self.values, self.multipliers)
            proven = policy.upper_bound(problem.metric, problem.sign, shares.upper, guess)
            upper = min(upper, proven)
        # A policy that violates the constraints slightly is optimal for constraints relaxed that
        # far. Raise the upper bound to cover the original problem too, as far as the tolerance
        # allows.
        prices = np.maximum(self.multipliers, 0 if slopes is None else slopes)
        upper += min(2 * float(prices @ violation), shares.slack * scale)
        return upper, float(self.multipliers @ violation)

    def between(self, lower: float, upper: float, abs_cost: float, scale: float) -> Certificate:
        """Return the certificate for bounds on the cost's rate, widened for the data's rounding.

        ``abs_cost`` is the rate of the cost's absolute value. The gap is relative to ``scale``.
        """
        span = self.problem.criterion.span
        data = DATA_ROUNDING + _ROUNDINGS * EPSILON * span
        spread = (min(data, self.shares.data) + _ROUNDINGS * EPSILON) * abs_cost
        lower, upper = lower - spread, upper + spread
        gap = (upper - lower) / scale if lower <= upper else math.inf
        factor = self.problem.sign * span
        ends = sorted((factor * float(lower) + 0.0, factor * float(upper) + 0.0))
        return Certificate(ends[0], ends[1], float(gap), factor * float(self.solver_rate) + 0.0)


class _PolicyBounds:
    """Proven bounds on one policy's rates."""

    def __init__(self, problem: Problem, chain: Chain, occupation: Occupation) -> None:
        self._problem, self._chain, self._occupation = problem, chain, occupation
        numbers = np.arange(len(chain.states), dtype=np.int32)
        self._mdp = bare_mdp(numbers, chain.matrix, chain.start, numbers)
        self._iteration = PolicyIteration(self._mdp, problem.discount)
        self._found: list[Values] = []

    def guess_cost_values(self, priced: Values, prices: Floats) -> Values | None:
        """Guess the negated cost's values from those of the Lagrangian and the constraints."""
        if self._problem.per or len(self._found) != len(prices) or np.ndim(priced.gain):
            return None
        gain, relative = -priced.gain, -priced.relative[self._chain.states]
        for price, values in zip(prices, self._found, strict=True):
            gain, relative = gain - price * values.gain, relative - price * values.relative
        return Values(gain, relative)

    def upper_bound(
        self, metric: str, sign: int, tolerance: float, guess: Values | None = None
    ) -> float:
        """Return an upper bound on the rate of ``sign`` times a metric."""
        problem, occupation = self._problem, self._occupation
        size = problem.rate(occupation, metric, absolute=True)
        if guess:
            self._iteration.start_from(guess)
        if not problem.per:
            return -self._lower_bound(-sign * problem.mdp.metrics[metric], tolerance, size)
        ratio, time = sign * problem.rate(occupation, metric), problem.time(occupation)
        least_time = self._lower_bound(problem.mdp.metrics[problem.per], 0.1, time)
        net = problem.combined([(metric, -sign), (problem.per, ratio)])
        beyond = max(-self._lower_bound(net, tolerance, size * time), 0.0)
        return ratio + beyond / least_time + EPSILON * size if least_time > 0 else math.inf

    def _lower_bound(self, per_pair: Floats, tolerance: float, scale: float) -> float:
        chain = self._chain
        amounts = chain.expected(per_pair)
        if len(chain.pairs) > len(chain.states):
            amounts -= _ROUNDINGS * EPSILON * chain.expected(np.abs(per_pair))
        self._iteration.minimize(amounts, tolerance / 2, scale)
        if self._iteration.has_values:
            values = self._iteration.values
            self._found.append(Values(values.gain, values.relative.copy()))
        return self._iteration.bounds.lower
