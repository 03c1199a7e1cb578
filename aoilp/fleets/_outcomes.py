"""A fleet's schedule, by whichever of three routes applies, with what it achieves."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats
from aoilp._runtime.tolerances import DEFAULT_GAP, SLACK
from aoilp.chains import Occupation, occupation_of
from aoilp.errors import (
    Infeasible,
    ModelTooLarge,
    NoStationaryPolicy,
    SolverFailed,
)
from aoilp.fleets._deciders import ByJointPolicy, ByOwnPolicies, ByPriority, Decider
from aoilp.fleets._fleet import Fleet, limits_text
from aoilp.fleets._joint import Product
from aoilp.fleets._priorities import Rules
from aoilp.fleets._relaxation import Column, Relaxation
from aoilp.fleets._search import Search
from aoilp.fleets._trials import Seed, Simulator, Trial
from aoilp.lp import Bound, Problem
from aoilp.mdp import Policy, layout_of, unchecked_policy
from aoilp.simulation import Estimate
from aoilp.solvers import PolicyIteration, occupation_in, solve_problem

# A joint MDP with up to so many transitions is solved in seconds.
_SMALL_PRODUCT = 2e6
# Where a schedule is known already, the user is kept waiting no longer for a better one.
_SECONDS_FOR_PRODUCT = 30
# A priority rule is far easier to deploy than a table of joint states, so it may lose this share.
_WORTH_A_TABLE = 0.005


@dataclass(frozen=True)
class Outcome:
    """A schedule and its rates; ``result.slots`` is 0 if nothing was simulated.

    Attributes:
        is_certain: Whether the limits are proven to be kept for ever.
        optimum: The least rate of cost under the limits, if the joint MDP was solved.
    """

    rule: str
    decider: Decider
    result: Trial
    is_certain: bool = True
    optimum: float | None = None


def best_outcome(
    fleet: Fleet, relaxed: Relaxation, rules: Rules, simulator: Simulator, seeds: tuple[Seed, Seed]
) -> Outcome:
    """The first seed serves to choose a rule, and the second to judge it."""
    if not fleet.limits:
        with suppress(NoStationaryPolicy):
            return _by_own_policies(fleet, relaxed)
    product = Product(fleet.sources, fleet.limits)
    is_small = product.count_entries(_SMALL_PRODUCT)[1] <= _SMALL_PRODUCT
    if is_small and not rules.reserves.is_certain:
        return _by_joint_optimum(fleet, product)
    outcome = _by_trials(
        fleet, Search(fleet, relaxed, rules, simulator, seeds[0]), rules, simulator, seeds[1]
    )
    cost, margin = outcome.result.cost.high, _WORTH_A_TABLE * relaxed.size
    is_missed = bool(missed_budgets(fleet, outcome.result))
    if not is_small or (cost - relaxed.lower <= margin and not is_missed):
        return outcome
    try:
        with watch.limited(_SECONDS_FOR_PRODUCT):
            exact = _by_joint_optimum(fleet, product)
    except (SolverFailed, ModelTooLarge):
        watch.checkpoint()  # raises if the caller's own limit was reached
        return outcome
    if is_missed or cost - exact.result.cost.mean > margin:
        return exact
    return replace(outcome, optimum=exact.optimum)


def missed_budgets(fleet: Fleet, trial: Trial) -> list[Bound]:
    """Return the budgets and floors that lie beyond the intervals of their rates."""
    missed = []
    for bound, scale in zip(fleet.budgets, fleet.scales[len(fleet.limits) :], strict=True):
        rate = trial.rates[bound.metric]
        excess = rate.low - bound.limit if bound.sign > 0 else bound.limit - rate.high
        if excess > DEFAULT_GAP * scale:
            missed.append(bound)
    return missed


def _by_trials(
    fleet: Fleet, search: Search, rules: Rules, simulator: Simulator, seed: Seed
) -> Outcome:
    for name, rule in search.best_first():
        if trial := simulator.trial(rule, seed):
            decider = ByPriority(rule, rules.stack, fleet.kind_of)
            return Outcome(name, decider, trial, rules.reserves.is_certain)
    raise SolverFailed(
        f"no schedule was found that keeps {limits_text(fleet.limits)} in every slot, nor a proof "
        "that there is none: the sources were at times forced to use more. Raise the limit, or "
        "make it a budget"
    )


def _by_joint_optimum(fleet: Fleet, product: Product) -> Outcome:
    joint = product.build()
    try:
        best = solve_problem(replace(fleet.kinds[0], mdp=joint.mdp, bounds=fleet.budgets))
    except Infeasible as error:
        message = f"under {limits_text(fleet.limits)}, {error}"
        raise Infeasible(message, error.attainable, error.conflict) from None
    visits = occupation_in(best)
    own = [Occupation(pairs, visits.weights) for pairs in joint.members[visits.pairs].T]
    rates = [_rates(fleet, source, each) for source, each in enumerate(own)]
    by_kind = [
        Occupation.mixed(
            [(1 / count, own[source]) for source in np.flatnonzero(fleet.kind_of == kind)]
        )
        for kind, count in enumerate(fleet.counts)
    ]
    result = replace(_exact(fleet, np.array(rates)), occupations=by_kind)
    return Outcome("joint", ByJointPolicy(joint, best.policy), result, optimum=result.cost.mean)


def _by_own_policies(fleet: Fleet, relaxed: Relaxation) -> Outcome:
    """With budgets alone, policies that have the relaxed LP's occupations are optimal."""
    policies, rates = [], []
    examples = np.unique(fleet.kind_of, return_index=True)[1].tolist()
    for kind, source in enumerate(examples):
        watch.checkpoint()
        policy, visits = _policy_of(fleet, relaxed, kind)
        policies.append(policy)
        rates.append(_rates(fleet, source, visits))
    result = _exact(fleet, np.array(rates)[fleet.kind_of])
    return Outcome("independent", ByOwnPolicies(policies, fleet.kind_of), result)


def _policy_of(fleet: Fleet, relaxed: Relaxation, kind: int) -> tuple[Policy, Occupation]:
    problem, parts = fleet.kinds[kind], relaxed.mixtures[kind]
    policy = _mixed_policy(problem, relaxed.solvers[kind], parts)
    if len(parts) == 1:
        return policy, parts[0][1].occupation
    visits = occupation_of(problem.mdp, policy, problem.discount)
    uses = sum(weight * column.uses for weight, column in parts)
    cost, count = sum(weight * column.cost for weight, column in parts), fleet.counts[kind]
    excess = count * (visits.weights @ fleet.uses(kind)[visits.pairs] - uses)
    loss = count * (visits.rate(problem.cost) - cost)
    if np.all(excess <= SLACK * fleet.scales) and loss <= DEFAULT_GAP / 10 * relaxed.size:
        return policy, visits
    # The mixture spans recurrent classes, which takes a search for the way into each.
    shares = [
        replace(b, limit=b.sign * u) for b, u in zip(fleet.bounds, np.ravel(uses), strict=True)
    ]
    best = solve_problem(replace(problem, bounds=tuple(shares)))
    return best.policy, occupation_in(best)


def _mixed_policy(
    problem: Problem, solver: PolicyIteration, parts: list[tuple[float, Column]]
) -> Policy:
    mdp, choice = problem.mdp, solver.choice.copy()
    weights = np.zeros(mdp.n_pairs)
    for weight, column in sorted(parts, key=lambda part: part[0]):
        choice[mdp.pair_state[column.pairs]] = column.pairs
        weights[column.occupation.pairs] += weight * column.occupation.weights
    per_state = layout_of(mdp).per_state
    weights[choice[per_state(weights) == 0]] = 1.0
    return unchecked_policy(mdp, weights / per_state(weights)[mdp.pair_state])


def _rates(fleet: Fleet, source: int, visits: Occupation) -> list[float]:
    return [visits.rate(fleet.sources[source].metrics[name]) for name in fleet.metrics]


def _exact(fleet: Fleet, source_rates: Floats) -> Trial:
    totals = dict(zip(fleet.metrics, source_rates.sum(axis=0).tolist(), strict=True))
    cost = fleet.kinds[0].sign * totals[fleet.kinds[0].metric]
    rates = {name: Estimate(total, total, total) for name, total in totals.items()}
    error = DEFAULT_GAP * abs(cost)
    return Trial(
        Estimate(cost, cost - error, cost + error), rates, source_rates, slots=0, has_settled=True
    )
