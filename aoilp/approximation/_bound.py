"""The lower bound: the best feasible point of the real primal LP that a small model gives.

A long reach charges more of the age, and a short one leaves more surplus to pay for what
``preempt`` may gain. At each reach, the price of a restart is lowered in the states whose values
break a constraint, until none does. Any rest comes off the gain, so every try gives a valid bound.
"""

import math
from dataclasses import dataclass

import numpy as np

from aoilp._runtime.arrays import largest
from aoilp._runtime.tolerances import CONSTRAINT_ROUNDING, NEGLIGIBLE_BOUND_LOSS
from aoilp.approximation._cap import Rebates
from aoilp.approximation._small_model import SmallModel, Solved

_MOST_ROUNDS = 12
# Prices are set as if so much of the surplus were missing, and twice as much in each next round.
# Without that margin they would only approach the prices that pass.
_MARGIN, _MOST_MARGIN = 0.07, 0.5
# The first reach tried leaves a surplus of so many times the most that forgotten layers can cost.
_FIRST_RATIO = 2.5
_STEP = 0.07


@dataclass(frozen=True)
class FeasiblePoint:
    """With  h = relative + worth of the forgotten layers - rebate,  each real pair satisfies

    gain + h <= cost + discount P h.
    """

    model: SmallModel
    reach: int
    solved: Solved
    gain: float

    @property
    def rate(self) -> float:
        """A cost per slot that no policy goes below, from the start."""
        return self.gain + (1 - self.model.discount) * float(self.solved.relative[0])


def first_reach(model: SmallModel) -> int:
    cap, ages = float(model.queue.max_age), np.arange(1, model.scope.age + 1)
    surplus = (cap - ages) ** 2 / 2 + model.queue.expensive_cost
    return max(int(np.count_nonzero(surplus >= _FIRST_RATIO * ages**2 / 2)), 1)


def best_point(model: SmallModel, reach: int) -> FeasiblePoint:
    """Climb from ``reach`` to the reach with the best bound."""
    best, step = feasible_point(model, reach), math.ceil(_STEP * reach)
    for direction in (step, -step):
        while (trial := min(max(best.reach + direction, 1), model.scope.age)) != best.reach:
            to_beat = best.rate + NEGLIGIBLE_BOUND_LOSS * abs(best.rate)
            point = feasible_point(model, trial, to_beat)
            if point.rate <= to_beat:
                break
            best = point
        if best.reach != reach:
            break
    return best


def feasible_point(model: SmallModel, reach: int, to_beat: float = -math.inf) -> FeasiblePoint:
    """Return a point for one reach. Its gain is minus infinity if it cannot beat a rate."""
    costs, restarts = model.costs(reach), slice(model.mdp.n_states)
    for done in range(1, _MOST_ROUNDS + 1):
        solved = model.solve(costs)
        rate = FeasiblePoint(model, reach, solved, solved.gain).rate
        if rate <= to_beat:
            return FeasiblePoint(model, reach, solved, -math.inf)
        negligible = NEGLIGIBLE_BOUND_LOSS * abs(rate)
        violation = Rebates(model, solved, reach).settle(
            give_up_above=negligible if done < _MOST_ROUNDS else math.inf
        )
        if math.isfinite(violation):
            break
        share = 1 - min(_MARGIN * 2 ** (done - 1), _MOST_MARGIN)
        violations = Rebates(model, solved, reach, share).violations
        lowering = solved.slack[restarts] + violations
        costs[restarts] -= np.where(violations > negligible / 2, lowering, 0.0)
    return FeasiblePoint(model, reach, solved, solved.gain - violation - _allowance(model, solved))


def _allowance(model: SmallModel, solved: Solved) -> float:
    """Return a bound on the rounding in any one constraint, and in the rate itself."""
    sizes = abs(solved.gain) + largest(solved.relative) + model.queue.expensive_cost
    return float(CONSTRAINT_ROUNDING * (sizes + model.scope.age**3))
