"""The lower bound, by weak duality: a feasible point of the real primal LP, from a small model.

The *reach* is the last age at which a forgotten layer is charged. A long reach charges more of the
age, and a short one leaves more surplus to pay for what ``preempt`` may gain. For each reach, the
cost of a restart is lowered in the states whose values violate a constraint, until none does. Any
violation that remains is subtracted from the gain, so every try gives a valid bound.
docs/large-queue-proof.md has the proof.
"""

import math
from dataclasses import dataclass

import numpy as np

from aoilp._runtime.arrays import largest
from aoilp._runtime.tolerances import CONSTRAINT_ROUNDING, NEGLIGIBLE_BOUND_LOSS
from aoilp.approximation._rebates import Rebates
from aoilp.approximation._small_model import SmallModel, Solved

_MOST_ROUNDS = 12
# Restart costs are set as if this share of the surplus were missing, and the share doubles in each
# round. Without that margin, the costs would approach feasible ones but never reach them.
_MARGIN, _MOST_MARGIN = 0.07, 0.5
# The first reach tried leaves a surplus of this many times the most that forgotten layers can cost.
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
    """Search for the reach with the best bound, by hill climbing from ``reach``."""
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
    """Return a point for one reach. Its gain is minus infinity if it cannot beat ``to_beat``."""
    costs, restarts = model.costs(reach), slice(model.mdp.n_states)
    for done in range(1, _MOST_ROUNDS + 1):
        solved = model.solve(costs)
        rate = FeasiblePoint(model, reach, solved, solved.gain).rate
        if rate <= to_beat:
            return FeasiblePoint(model, reach, solved, -math.inf)
        negligible = NEGLIGIBLE_BOUND_LOSS * abs(rate)
        give_up_above = negligible if done < _MOST_ROUNDS else math.inf
        violation = Rebates(model, solved, reach).settle(give_up_above)
        if math.isfinite(violation):
            break
        share = 1 - min(_MARGIN * 2 ** (done - 1), _MOST_MARGIN)
        violations = Rebates(model, solved, reach, share).violations
        lowering = solved.slack[restarts] + violations
        costs[restarts] -= np.where(violations > negligible / 2, lowering, 0.0)
    gain = solved.gain - violation - _rounding_allowance(model, solved)
    return FeasiblePoint(model, reach, solved, gain)


def _rounding_allowance(model: SmallModel, solved: Solved) -> float:
    """Return a bound on the rounding in any one constraint, and in the rate itself."""
    sizes = abs(solved.gain) + largest(solved.relative) + model.queue.expensive_cost
    return float(CONSTRAINT_ROUNDING * (sizes + model.scope.age**3))
