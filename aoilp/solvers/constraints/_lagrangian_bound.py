"""The Lagrangian lower bound on a rate, or on the ratio of two long-run rates, cost over time.

No policy has a ratio below r if no policy has a rate of  cost - r time  below 0 (Dinkelbach, "On
nonlinear fractional programming", 1967). This must be proven with no tolerance, since a policy's
rate of time can be arbitrarily small. Pairs with neither cost nor time can form cycles whose rate
is exactly 0. These leave no margin for rounding errors, so they are collapsed first.
"""

import numpy as np

from aoilp._runtime.arrays import Floats
from aoilp._runtime.tolerances import EPSILON, SLACK, TINY
from aoilp.chains import end_components, quotient_mdp
from aoilp.problems import Problem
from aoilp.solvers.iteration._policy_iteration import PolicyIteration

_TRIES, _WIDENING = 4, 100


def lagrangian_bound(
    problem: Problem,
    iteration: PolicyIteration,
    prices: Floats,
    estimate: float,
    goal: float,
    with_cost: bool = True,
) -> float:
    """Return the bound at ``prices`` (Lagrange multipliers), for which ``iteration`` has minimised.

    For a ratio, it tries ``estimate - goal`` first and then lower values, and returns -inf if none
    is proven.
    """
    if not problem.per:
        earned = prices * problem.limits
        least = iteration.bounds.lower
        rounding = (len(earned) + 2) * EPSILON * (abs(least) + np.abs(earned).sum())
        bound = float(least - earned.sum() - rounding)
        return max(bound, float(problem.cost.min())) if with_cost else bound
    guess = iteration.values if iteration.has_values else None
    iteration = PolicyIteration(problem.mdp, 1.0, guess)
    # At exactly these prices, a cycle that takes no time may cost exactly 0. So perturb them.
    trials = [prices]
    if with_cost and len(prices):
        raised = prices + goal / (4 * len(prices) * problem.scales)
        trials = [(1 - SLACK) * prices, *[(1 + SLACK) * prices] * bool(prices.any()), raised]
    for attempt in range(_TRIES):
        ratio = estimate - goal * _WIDENING**attempt
        for trial in trials:
            if _is_nonnegative(iteration, problem.lagrangian_cost(trial, with_cost, ratio)):
                return ratio
    return -np.inf


def _is_nonnegative(iteration: PolicyIteration, cost: Floats) -> bool:
    iteration.minimize(cost, 0.1)
    if iteration.bounds.lower >= -TINY:
        return True
    mdp = iteration.mdp
    idle = end_components(mdp, cost == 0)
    if not len(idle.numbers):
        return False
    pairs = np.flatnonzero(~idle.is_inside)
    rest = PolicyIteration(quotient_mdp(mdp, idle.groups, pairs, idle.numbers), 1.0)
    remaining = np.pad(cost[pairs], (0, len(idle.numbers) + 1))
    rest.minimize(remaining, 0.0, 0.0)
    return rest.bounds.lower >= -TINY or rest.proves_nonnegative(remaining)
