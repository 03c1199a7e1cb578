"""`frontier`: the optimum of any model, as a function of one constraint's level."""

from dataclasses import replace
from typing import Any

from aoilp._runtime import checks, watch
from aoilp._runtime.tolerances import DEFAULT_FRONTIER_ERROR
from aoilp.errors import InvalidInput
from aoilp.mdp import MDP
from aoilp.problems import Constraint
from aoilp.reductions import chain_for, pose
from aoilp.solvers import Frontier


def frontier(
    mdp: MDP | Any,
    metric: str,
    discount: float | None = None,
    *,
    average: bool = False,
    horizon: int | None = None,
    total: bool = False,
    minimize: str | None = None,
    maximize: str | None = None,
    per: str | None = None,
    floor: bool = False,
    tolerance: float = DEFAULT_FRONTIER_ERROR,
    time_limit: float | None = None,
) -> Frontier:
    """Return the optimum as a function of a budget on ``metric``, or with ``floor`` of a floor.

    The curve runs from the tightest constraint that can be met to the unconstrained optimum.
    Straight lines between the corners have a relative error of at most ``tolerance``. Once both
    ends are known, the time limit or Ctrl-C returns the curve so far, with ``complete`` False.

    A model may stand in place of the MDP. If its rules have no cap, the curve may have no end. It
    then covers the rates at which the caps that aoilp chose change nothing.
    """
    sign = -1 if checks.switch("floor", floor) else 1
    accuracy = checks.fraction("tolerance", tolerance)
    criterion = {"discount": discount, "average": average, "horizon": horizon, "total": total}
    with watch.limited(time_limit):
        problem = pose(mdp, "frontier", **criterion, per=per, minimize=minimize, maximize=maximize)
        if checks.one_of("metric", metric, problem.mdp.metrics) == problem.metric:
            raise InvalidInput(
                f"{metric} is the objective; name another metric to trade against it"
            )
        problem = replace(problem, constraints=(Constraint(metric, sign, 0.0),))
        return chain_for(problem).trace(accuracy)
