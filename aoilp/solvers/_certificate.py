"""The proof of optimality, computed from the MDP's own data.

Take any values (gain, h) and any multipliers m >= 0, and let r be the least residual

    cost + m D + discount P h - h - gain

over all pairs. Adding r to the gain makes a feasible point of the primal LP, whose objective
bounds that of every policy that meets the bounds. The other bound is the returned policy's own.
"""

from dataclasses import dataclass

import numpy as np

from aoilp._runtime.arrays import Floats, Ints, largest
from aoilp.chains import Occupation, Values, horizon
from aoilp.lp import SLACK, Problem
from aoilp.mdp import MDP
from aoilp.solvers import _bellman as bellman
from aoilp.solvers._howard import advantages, gain_changes

# An objective near zero has no digits of its own, so gaps are relative to at least this share
# of the largest costs and values.
_SMALLEST_SCALE, _GREATEST_REACH = 1e-6, 1e3


@dataclass(frozen=True)
class Certificate:
    """Bounds on the optimum.

    Attributes:
        lower: No policy does better, or when maximising, what the returned policy achieves.
        upper: What the returned policy achieves, or when maximising, what none exceeds.
        gap: Their relative distance.
        solver_objective: What the method itself returned, before any clean-up.
    """

    lower: float
    upper: float
    gap: float
    solver_objective: float


def least_rate(mdp: MDP, cost: Floats, discount: float, values: Values) -> float:
    """Return a rate of ``cost`` that no policy goes below."""
    if isinstance(values.gain, np.ndarray):
        changes, noise = gain_changes(mdp, cost, values.gain)
        if changes.min() < -noise:
            return -np.inf
        residual = float(advantages(mdp, cost, discount, values).min())
    else:
        unused = np.empty(mdp.n_states, dtype=np.int32)
        arguments = (mdp, cost, discount, values.gain, values.relative, unused)
        residual = bellman.greedy(*arguments, tie=0.0)[0]
    return values.rate_from_start(mdp, discount) + residual


class Proof:
    """A bound from the primal LP, against which policies are judged."""

    def __init__(self, problem: Problem, multipliers: Floats, values: Values) -> None:
        self._problem, self._multipliers = problem, multipliers
        priced = problem.priced(multipliers)
        bound = least_rate(problem.mdp, priced, problem.discount, values)
        self.bound = bound - float(multipliers @ problem.limits)
        cost = largest(problem.cost)
        reach = largest(values.relative) / (max(largest(priced), cost) or 1.0)
        self._size = cost * min(1 + reach, _GREATEST_REACH)

    def scale(self, rate: float) -> float:
        return max(abs(rate), _SMALLEST_SCALE * self._size) or 1.0

    def certify(self, occupation: Occupation, solver_rate: float) -> Certificate:
        """Return the certificate of a policy; the gap is infinite if it misses a bound."""
        problem = self._problem
        rate, excess = occupation.rate(problem.cost), problem.excess(occupation)
        # Within its slack a policy may beat the bound, but by no more than the slack is worth.
        windfall = float(self._multipliers @ (np.maximum(excess, 0.0) * problem.scales))
        distance = max(rate - self.bound, self.bound - windfall - rate, 0.0)
        return self._between(rate, distance, solver_rate, bool(np.all(excess <= SLACK)))

    def certify_by_values(self, choice: Ints, values: Values) -> Certificate:
        """Certify, without bounds, a policy that ``values`` evaluate to within their residuals."""
        problem, rate = (
            self._problem,
            values.rate_from_start(self._problem.mdp, self._problem.discount),
        )
        arguments = (
            problem.mdp,
            problem.cost,
            problem.discount,
            float(values.gain),
            values.relative,
        )
        at_most = rate + bellman.policy_residuals(*arguments, choice)[1]
        return self._between(at_most, abs(at_most - self.bound), rate, meets_bounds=True)

    def _between(
        self, rate: float, distance: float, solver_rate: float, meets_bounds: bool
    ) -> Certificate:
        problem = self._problem
        distance += np.finfo(float).eps * abs(rate)
        gap = distance / self.scale(rate) if meets_bounds else np.inf
        factor = problem.sign * horizon(problem.discount)
        lower, upper = sorted((factor * (rate - distance) + 0.0, factor * rate + 0.0))
        return Certificate(float(lower), float(upper), float(gap), factor * solver_rate + 0.0)
