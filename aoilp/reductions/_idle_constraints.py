"""Warning of a budget or floor that no policy can violate, as when a count is given for a rate."""

import math

import numpy as np

from aoilp._runtime.arrays import Floats
from aoilp._runtime.tolerances import SLACK
from aoilp.exploration import steps_beyond, warn_of
from aoilp.mdp import MDP, layout_of, origin_of, underlying
from aoilp.problems import Constraint, Problem


def warn_of_idle_constraints(problem: Problem) -> None:
    """A level at the extreme, such as sent <= 1, is a usual end of a sweep, and passes."""
    if problem.blueprint and problem.blueprint.grows:  # the user's caps will rise
        return
    for constraint in problem.constraints:
        extreme = _extreme_rate(problem, constraint)
        if constraint.sign * (constraint.level - extreme) > SLACK * abs(extreme):
            warn_of([_warning(problem, constraint, extreme)])


def _extreme_rate(problem: Problem, constraint: Constraint) -> float:
    """Return a bound on the rate of every policy: above for a budget, and below for a floor."""
    mdp, (metric, sign) = problem.mdp, (constraint.metric, constraint.sign)
    if {metric, problem.per or metric} <= underlying(mdp).metrics.keys():
        mdp = underlying(mdp)  # so that a horizon need not be unrolled
    amounts = sign * layout_of(mdp).metrics[metric]
    if problem.per:
        with np.errstate(divide="ignore", invalid="ignore"):
            amounts = np.nan_to_num(amounts / mdp.metrics[problem.per], nan=-math.inf)
    greatest = problem.criterion.greatest_rate(float(amounts.max()))
    if sign * constraint.level > greatest and _may_grow(mdp, problem, constraint, amounts):
        greatest = math.inf
    return sign * greatest + 0.0


def _may_grow(mdp: MDP, problem: Problem, constraint: Constraint, amounts: Floats) -> bool:
    """Say whether higher caps may bring a more extreme amount than these."""
    origin, greatest = origin_of(mdp), amounts.max()
    if not amounts.any():  # the metric may begin beyond the caps or the horizon
        return bool(origin.caps or origin.reached_by_slot)
    if not origin.caps:
        return False
    steps = [step for _, step in steps_beyond(mdp, mdp.states[mdp.pair_state[amounts.argmax()]])]
    steps += [step for _, step in steps_beyond(mdp, mdp.states[-1])]
    for step in steps:
        most = greatest * (step.amounts.get(problem.per, 0.0) if problem.per else 1.0)
        if not constraint.sign * step.amounts.get(constraint.metric, 0) <= most + SLACK * abs(most):
            return True
    return not steps


def _warning(problem: Problem, constraint: Constraint, extreme: float) -> str:
    kind, side = ("budget", "above") if constraint.sign > 0 else ("floor", "below")
    criterion, level = problem.criterion, constraint.level
    text = (
        f"the {kind} {constraint} has no effect, because the {criterion.rate_word} of "
        f"{criterion.with_unit(constraint.metric)} is never {side} {extreme:.6g}"
    )
    if criterion.greatest_rate(1.0) != 1:  # the level is a total, and no mean of the amounts
        return text
    text += f". A {kind} is a rate per {problem.per or 'slot'}, and not a total or a percentage"
    if criterion.span == 1:
        return f"{text}: divide a total by the time in which it accrues"
    total = criterion.objective_text(constraint.metric)
    return (
        f"{text}. If {level:.6g} is the {total}, give "
        f"{level:.6g} / {criterion.span:.6g} = {level / criterion.span:.6g}"
    )
