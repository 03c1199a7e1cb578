"""Explaining why constraints cannot be met.

The error gives each metric's best attainable rate. If the constraints can each be met alone, it
names a minimal conflicting set (an irreducible infeasible subsystem), found by the deletion filter
of Chinneck and Dravnieks, 1991.
"""

import math
from dataclasses import replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

from aoilp._runtime.tolerances import SLACK
from aoilp.errors import Infeasible
from aoilp.mdp import origin_of
from aoilp.problems import Constraint, Problem
from aoilp.solvers._tolerance_shares import ToleranceShares
from aoilp.solvers.constraints._column_generation import (
    MASTER_RELAXATION,
    ColumnGeneration,
    UnboundedRatio,
)
from aoilp.solvers.iteration._policy_iteration import PolicyIteration


def infeasibility_error(problem: Problem) -> Infeasible:
    best = {constraint: best_rate(problem, constraint) for constraint in problem.constraints}
    unmet = [
        constraint
        for constraint in problem.constraints
        if constraint.sign * (best[constraint] - constraint.level)
        > MASTER_RELAXATION * (abs(constraint.level) + abs(best[constraint]))
    ]
    # Of a budget and a floor on one metric, report the one that cannot be met.
    reported = {c.metric: best[c] for c in (*reversed(problem.constraints), *unmet)}
    attainable = {c.metric: reported[c.metric] for c in problem.constraints}

    asked = problem.stands_for or problem
    criterion = asked.criterion

    def extreme(constraint: Constraint) -> str:
        word = "least" if constraint.sign > 0 else "greatest"
        rate = _rounded_to_feasible(best[constraint], constraint.sign)
        metric = criterion.with_unit(constraint.metric)
        return f"the {word} attainable {criterion.rate_word} of {metric} is {rate}"

    if unmet:
        conflict = unmet[:1]
        message = "; ".join(f"{each} cannot be met: {extreme(each)}" for each in unmet)
    else:
        conflict = _minimal_conflict(problem)
        message = (
            f"{' and '.join(map(str, conflict))} can each be met, but not together, so relax one "
            f"of them. Taken alone, {', and '.join(map(extreme, conflict))}"
        )
    message += f". Criterion: {criterion}"
    if restriction := origin_of(asked.mdp).restriction:
        message += f". This holds under {restriction}; the full model may do better"
    return Infeasible(message, attainable, tuple(dict.fromkeys(c.metric for c in conflict)))


def best_rate(problem: Problem, constraint: Constraint) -> float:
    """Return the best rate that any policy attains for a constraint's metric."""
    alone = replace(problem, metric=constraint.metric, sign=constraint.sign, constraints=())
    generation = _generation(alone)
    generation.find_feasible()
    try:
        return constraint.sign * generation.optimize(ToleranceShares(SLACK)).value + 0.0
    except UnboundedRatio:
        return -constraint.sign * math.inf


def _generation(problem: Problem) -> ColumnGeneration:
    return ColumnGeneration(problem, PolicyIteration(problem.mdp, problem.discount))


def _minimal_conflict(problem: Problem) -> list[Constraint]:
    """The deletion filter: drop each constraint without which the rest still conflict."""
    kept = list(problem.constraints)
    for constraint in problem.constraints:
        rest = replace(problem, constraints=tuple(other for other in kept if other != constraint))
        if len(kept) > 2 and not _generation(rest).find_feasible():
            kept.remove(constraint)
    return kept


def _rounded_to_feasible(rate: float, sign: int) -> str:
    """Round towards the feasible side, so that the printed rate works as a budget or floor."""
    if math.isinf(rate):
        return "unbounded"
    rounding = Context(prec=6, rounding=ROUND_CEILING if sign > 0 else ROUND_FLOOR)
    without_noise = rate - sign * abs(rate) * SLACK / 100
    return f"{float(rounding.create_decimal_from_float(without_noise)):.6g}"
