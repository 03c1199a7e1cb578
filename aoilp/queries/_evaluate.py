"""`evaluate`: exact policy evaluation, by solving the linear equations of the policy's chain."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from aoilp._runtime import checks, watch
from aoilp._runtime.lazy import Lazy
from aoilp.mdp import MDP, Policy
from aoilp.problems import Evaluation, Problem, Score
from aoilp.reductions import pose_for_policy, score


def evaluate(
    mdp: MDP | Any,
    policy: Policy | Evaluation | Callable[[Any], Any],
    discount: float | None = None,
    *,
    average: bool = False,
    horizon: int | None = None,
    total: bool = False,
    metric: str | None = None,
    per: str | None = None,
    time_limit: float | None = None,
) -> Evaluation:
    """Return the exact objective and rates of ``policy``.

    Args:
        mdp: An MDP, or a model. If its rules have no cap, aoilp sets one, and raises it until the
            result no longer changes.
        policy: A `Solution`, a `Policy`, a `Rule` or a function of the state. A `Solution`'s own
            criterion, objective and ``per`` are used, unless they are given here.
        discount: 0.99, unless ``average``, ``horizon`` or ``total`` is set; see `solve`.
        metric: The objective. The default is ``cost``, or else the MDP's first metric.
        per: With ``average``, give the objective and the rates per unit of this metric.
    """
    criterion = {"discount": discount, "average": average, "horizon": horizon, "total": total}
    if metric is None and isinstance(policy, Evaluation):
        metric = policy.metric
    with watch.limited(time_limit):
        problem, given = pose_for_policy(mdp, policy, long_run=False, **criterion, per=per)
        if metric is not None:
            problem = replace(problem, metric=checks.one_of("metric", metric, problem.mdp.metrics))
        watch.checkpoint("Evaluating a policy")
        found = score_with_warning(problem, given)
        problem, objective = found.problem, found.objective
    if not math.isfinite(objective):
        raise problem.criterion.why_not_finite(problem.mdp, found.occupation(), problem.metric)
    return Evaluation(
        policy=found.policy,
        objective=objective,
        caps=found.caps,
        _problem=problem,
        _rates=Lazy.of(found.rates),
        _values=Lazy(problem.values, found.policy),
        _cap_notes=found.cap_notes,
    )


def score_with_warning(problem: Problem, policy: Any) -> Score:
    """Score a user's policy, and warn if it has an advantage over the optimum."""
    found = score(problem, policy)
    if found.unfair:
        warnings.warn(found.unfair, stacklevel=3)
    return found
