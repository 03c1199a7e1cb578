"""The one way in: from a model or an MDP, and a public function's arguments, to a `Problem`."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

from aoilp._runtime import checks
from aoilp.errors import InvalidInput
from aoilp.exploration import mistakes_in_policy, warn_of
from aoilp.mdp import MDP, mdp_in, origin_of, policy_for, underlying
from aoilp.models import Blueprint, Built
from aoilp.problems import Constraint, Criterion, Evaluation, Problem, problem_of
from aoilp.reductions._chain import refusal_of, require_supported
from aoilp.reductions._idle_constraints import warn_of_idle_constraints
from aoilp.reductions._table import CRITERIA, DEFAULT_CRITERION
from aoilp.reductions.caps._reduction import with_open_caps
from aoilp.reductions.hidden._beliefs import BeliefMDP
from aoilp.reductions.horizon._reduction import Horizon
from aoilp.reductions.horizon._timed_mdp import TimedMDP
from aoilp.solvers import Solution

CRITERION_KEYS = tuple(kind.name for kind in CRITERIA)
PROBLEM_KEYS = (*CRITERION_KEYS, "minimize", "maximize", "budgets", "floors")


def criterion_in(options: Mapping[str, Any]) -> Criterion:
    """Check the arguments that choose a criterion, and return it."""
    given = _given(options)
    kind = next((kind for kind in CRITERIA if kind.name in given), DEFAULT_CRITERION)
    criterion = kind.checked(given)
    for other in (name for name in given if name not in (kind.name, *kind.also_takes)):
        raise InvalidInput(f"give either {kind.name} or {other}, not both")
    return criterion


def first_build(model: Any, criterion: Criterion) -> Built:
    """Build a model at its initial caps, and only as far as the criterion looks."""
    if isinstance(model, Built):
        return model
    return replace(Blueprint.of(model), horizon=criterion.depth).build_with_caps()


def pose(source: Any, *work: str, **options: Any) -> Problem:
    """Return the problem that the arguments of `solve` describe, if ``work`` can be done on it.

    ``source`` is a model or an MDP, and ``options`` are among `PROBLEM_KEYS`.
    """
    problem = pose_any_objective(source, *work, **options)
    metrics = problem.mdp.metrics
    minimize, maximize = options.get("minimize"), options.get("maximize")
    if minimize is not None and maximize is not None:
        raise InvalidInput("give either minimize or maximize, not both")
    if minimize is None and maximize is None:
        if "cost" not in metrics:
            raise InvalidInput(
                "there is no metric 'cost'; set minimize or maximize to one of "
                + ", ".join(metrics)
            )
        minimize = "cost"
    problem = replace(
        problem,
        metric=checks.one_of("metric", maximize if minimize is None else minimize, metrics),
        sign=-1 if minimize is None else 1,
        constraints=tuple(_constraints(options, metrics)),
    )
    require_supported(problem, *work)
    if work or not isinstance(source, MDP):  # not a stored problem, nor a source's in a fleet
        warn_of_idle_constraints(problem)
    return problem


def pose_any_objective(source: Any, *work: str, **options: Any) -> Problem:
    """Like `pose`, for work that needs no objective. It is ``cost``, or else the first metric."""
    blueprint, mdp = None, source
    if not isinstance(source, MDP):
        blueprint, mdp = first_build(source, criterion_in(options))
    criterion = criterion_in(_with_horizon_of(mdp, options))
    if isinstance(mdp, BeliefMDP) and criterion.depth:  # a controller's beliefs have no slot
        mdp = underlying(mdp)
    problem = Problem(mdp, criterion, "cost" if "cost" in mdp.metrics else next(iter(mdp.metrics)))
    if isinstance(mdp, TimedMDP) and mdp.horizon != criterion.depth:
        advice = "give that horizon, or use the model or the MDP that it was made from"
        raise InvalidInput(
            f"this MDP has a horizon of {mdp.horizon:,}; {refusal_of(problem, *work) or advice}"
        )
    require_supported(problem, *work)
    return with_open_caps(problem.on(mdp), blueprint)


def pose_for_policy(
    source: Any, policy: Any, *work: str, long_run: bool, **options: Any
) -> tuple[Problem, Any]:
    """Return the problem in which to score a policy, and the policy in a form that `score` takes.

    A result brings its own criterion and objective, except where ``options`` replace them. With
    ``long_run``, the average takes the place of a discount that is not given in ``options``.
    """
    own, given = mdp_in(policy), _with_horizon_of(source, options)
    asked = problem_of(policy) if isinstance(policy, Evaluation) else None
    if asked:
        kept = (long_run and asked.criterion.long_run) or asked.criterion
        if given.keys() - {"per"} <= {kept.name, *kept.also_takes}:
            given = kept.options | given
    given = _with_horizon_of(own, given)
    if long_run and given.keys() <= {"per"}:
        given["average"] = True
    problem = pose_any_objective(source, *work, **given)
    require_fit(problem, own)

    metrics = problem.mdp.metrics
    if asked and asked.metric in metrics:
        problem = replace(problem, metric=asked.metric)
    watched = asked.judged if asked and isinstance(policy, Solution) else list(metrics)
    problem = replace(problem, watched=tuple(name for name in watched if name in metrics))
    if own is None and callable(policy):
        given_mdp = source if isinstance(source, MDP) else underlying(problem.mdp)
        warn_of(mistakes_in_policy(given_mdp, policy, "the policy"))
    if own is None and isinstance(source, MDP):  # a function reads the states that were passed
        policy = policy_for(source, policy)
    return problem, policy


def _given(options: Mapping[str, Any]) -> dict[str, Any]:
    return {k.name: options[k.name] for k in CRITERIA if k.is_given(options.get(k.name))}


def _with_horizon_of(mdp: object, options: Mapping[str, Any]) -> dict[str, Any]:
    """An MDP with a horizon supplies it, unless another criterion is asked for."""
    given = _given(options)
    if isinstance(mdp, TimedMDP) and given.keys() <= set(Horizon.also_takes):
        return given | {"horizon": mdp.horizon}
    return given


def _constraints(options: Mapping[str, Any], metrics: Collection[str]) -> Iterator[Constraint]:
    for kind, sign in (("budget", 1), ("floor", -1)):
        if not isinstance(levels := options.get(f"{kind}s"), Mapping | None):
            raise InvalidInput(f"{kind}s must map metrics to rates, as in {{'expensive': 0.004}}")
        for name, level in (levels or {}).items():
            checks.one_of("metric", name, metrics)
            yield Constraint(name, sign, checks.finite(f"the {kind} on {name}", level))


def require_fit(problem: Problem, own: MDP | None) -> None:
    """Raise if a policy of the MDP ``own`` cannot act throughout the problem."""
    if isinstance(own, TimedMDP) and own.horizon < (problem.criterion.depth or math.inf):
        raise InvalidInput(
            f"the policy was made for a horizon of {own.horizon:,} slots, and has no actions for "
            f"later ones; give horizon={own.horizon} or less"
        )
    if isinstance(own, BeliefMDP) and not origin_of(problem.mdp).observations:
        raise InvalidInput(
            "the controller acts on observations, but this model has none; use a model with an "
            "observation method"
        )
