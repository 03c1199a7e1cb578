"""Assembling the chain of reductions for a problem, and refusing what it cannot do."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from aoilp.errors import InvalidInput
from aoilp.mdp import origin_of, underlying
from aoilp.problems import Problem, Score
from aoilp.reductions._reduction import Reduction
from aoilp.reductions._table import (
    CONSTRAINTS,
    CONTROLLER,
    HIDDEN,
    LINKS,
    REFUSALS,
    TIMED,
    TIMED_METRICS,
)
from aoilp.reductions.hidden._beliefs import BeliefMDP
from aoilp.reductions.hidden._reduction import HiddenStateReduction, with_full_knowledge
from aoilp.reductions.horizon._timed_mdp import TimedMDP
from aoilp.solvers import Method, Solution


def chain_for(problem: Problem, links: Sequence[type[Reduction]] = LINKS) -> Reduction:
    """Return the first link that accepts the problem, joined to the links after it."""
    place = next(place for place, link in enumerate(links) if link.accepts(problem))
    return links[place](problem, partial(chain_for, links=links[place + 1 :]))


def refusal_of(problem: Problem, *work: str) -> InvalidInput | None:
    """Return the error for work that `REFUSALS` rules out, or None."""
    mdp, is_hidden = problem.mdp, HiddenStateReduction.accepts(problem)
    properties = {
        problem.criterion.phrase: True,
        CONSTRAINTS: bool(problem.constraints),
        HIDDEN: is_hidden,
        CONTROLLER: isinstance(mdp, BeliefMDP) or (is_hidden and "solve" in work),
        TIMED: isinstance(mdp, TimedMDP),
        TIMED_METRICS: mdp.metrics.keys() != underlying(mdp).metrics.keys(),
    }
    request = {*work, *filter(properties.get, properties)}
    for row in REFUSALS:
        met = [each for each in row.refused if each in request]
        if met and request.issuperset(row.work):
            return InvalidInput(
                f"{row.subject} does not work with {met[0]}: {row.reason}. {row.remedy}"
            )
    return None


def require_supported(problem: Problem, *work: str) -> None:
    if error := refusal_of(problem, *work):
        raise error


def solve_posed(problem: Problem, method: Method | None = None) -> Solution:
    method = method or Method()
    require_supported(problem, "solve", method.kind)
    return chain_for(problem).solve(method)


def score(problem: Problem, policy: Any) -> Score:
    """``policy`` is a `Baseline`, or anything that `evaluate` takes."""
    return chain_for(problem).score(policy)


def in_the_long_run(found: Score) -> Score | None:
    """Return the long run of the same policy at the same caps, or None if the process ends."""
    problem = found.problem
    if not (criterion := problem.criterion.long_run):
        return None
    if criterion == problem.criterion:
        return found
    return score(replace(problem, criterion=criterion, constraints=()), found.policy)


def finite_problem(problem: Problem) -> Problem:
    """Return the problem on one finite MDP. A warning names the caps, if aoilp chose them."""
    seen = with_full_knowledge(problem)
    if seen and problem.blueprint and refusal_of(problem, "solve"):
        # No controller can be found, so the optimum with full knowledge chooses the caps.
        caps = origin_of(chain_for(seen).finite().mdp).caps
        return problem.on(replace(problem.blueprint, caps=caps).build())
    return chain_for(problem).finite()
