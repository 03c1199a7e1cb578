"""Bounds on the optimum from Bellman residuals, tightened by iterative refinement.

Take any values (gain, h), and add the least residual of any pair to the gain. The result is
feasible in the primal LP, so it gives a lower bound. These are the error bounds of value iteration
(MacQueen, 1966; Odoni, 1969).

Where h is huge, its rounding alone leaves residuals far larger than the optimum. Iterative
refinement (Wilkinson, "Rounding Errors in Algebraic Processes") then takes the residuals as the
costs of a second problem, which has the same optimal policies and much smaller values. Here a small
margin is also subtracted from each pair's cost. Every residual then ends safely above 0, and the
bound loses only the margins of the pairs that the policy visits.

Policy iteration only proposes values. The bounds are valid whatever it does, since they depend on
`_residuals` alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from aoilp._runtime.arrays import Floats
from aoilp._runtime.tolerances import EPSILON, REFINEMENT_ROOM, TINY
from aoilp.mdp import layout_of
from aoilp.solvers.iteration._bellman import Accuracy, Iterate
from aoilp.solvers.iteration._policy_iteration_loop import PolicyIterationLoop, has_several_gains
from aoilp.solvers.iteration._residuals import reduced_costs, residual_range

# Each refinement gains about sixteen digits.
_MOST_REFINEMENTS = 4
# The number of roundings in adding up a bound from its few terms.
_ROUNDINGS = 16


@dataclass(frozen=True)
class Bounds:
    """No policy has a rate below ``lower``, and the chosen policy's rate is at most ``upper``."""

    lower: float
    upper: float = np.inf


def proven_bounds(search: PolicyIterationLoop, cost: Floats, goal: float) -> Bounds:
    """Return bounds that aim to be within ``goal``. Refinement may also improve the policy."""
    lower, upper, total, rounding = -np.inf, np.inf, 0.0, 0.0
    for at, least, most in _refinements(search, cost, goal):
        start = (1 - at.discount) * layout_of(at.mdp).from_start(np.abs(at.relative))
        total += at.rate
        rounding += _ROUNDINGS * EPSILON * (abs(at.gain) + start)
        lower = max(lower, total + least - rounding - EPSILON * abs(least))
        if at is search.at:
            most = min(most, _mean_residual(search, cost)) if most > 2 * goal else most
            upper = total + most + rounding + EPSILON * abs(most)
        if least >= -2 * goal:
            break
    if at is not search.at and total < search.at.rate - goal:
        search.at.choice[:], upper = at.choice, np.inf
    return Bounds(lower, upper)


def total_lower_bound(
    search: PolicyIterationLoop, cost: Floats, end: int, leeway: float = 0.0
) -> float:
    """Return a lower bound on the total cost until state ``end``, or -inf if none is proven.

    A finite bound also proves that no policy has a long-run rate below 0. The bound gives up
    ``leeway`` for each step. With no leeway, the values must be right to the last digit.
    """
    total = 0.0
    for at, least, _ in _refinements(search, cost, leeway / 4, end):
        from_start = layout_of(at.mdp).from_start
        ahead = at.relative - at.relative[end]
        total += from_start(ahead) - _ROUNDINGS * EPSILON * from_start(np.abs(ahead))
        if least >= -TINY:
            return total
    return -np.inf


def _mean_residual(search: PolicyIterationLoop, cost: Floats) -> float:
    """Return an upper bound on the policy's mean residual, or inf if its chain is not factored."""
    at = search.at
    if has_several_gains(at, cost):
        return np.inf
    if (weights := search.evaluator.exact_distribution(at.choice)) is None:
        return np.inf
    reduced, allowances = (array[at.choice] for array in reduced_costs(at, cost))
    # The weights are sums of positive terms, so a factor of 2 amply covers their error.
    return 2 * float(np.einsum("i,i", weights, np.maximum(reduced + 2 * allowances, 0.0)))


def _refinements(
    search: PolicyIterationLoop, cost: Floats, goal: float, end: int | None = None
) -> Iterator[tuple[Iterate, float, float]]:
    """Yield the values and then each correction to them, with the range of the residuals left."""
    at, given_back = search.at, None
    for level in range(_MOST_REFINEMENTS + 1):
        if end is not None:
            at.gain = 0.0
        least, most = residual_range(at, cost if given_back is None else cost + given_back)
        yield at, least, most
        if level == _MOST_REFINEMENTS or not np.isfinite(least):
            return
        cost, margin = reduced_costs(at, cost)
        margin += (margin > 0) * (REFINEMENT_ROOM * np.abs(at.relative))[at.mdp.pair_state]
        if end is not None:
            margin += 4 * goal * (at.mdp.pair_state != end)
        cost -= margin
        # The residual check gets half of the margin back. The rest covers the rounding here.
        given_back = margin / 2 if given_back is None else given_back + margin / 2
        at = replace(at, gain=0.0, relative=np.zeros(len(at.choice)), choice=at.choice.copy())
        search.solve(cost, Accuracy(0.5, goal), at=at)
