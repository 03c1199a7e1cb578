"""Finding a fleet's schedule and its rates, by one of three methods.

Without limits, the Lagrangian relaxation is exact and each source follows its own optimal policy.
Otherwise priority rules are compared by simulation. If the joint MDP is small, it may be solved
exactly instead.

Each method has a *decider*. It takes the number of each source's state and returns the number of
its pair, both as in the source's own MDP, or None if it finds no actions that meet the limits.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Protocol

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, Ints
from aoilp._runtime.failures import suppress_solver_failure
from aoilp._runtime.tolerances import DEFAULT_GAP, SLACK
from aoilp.chains import Occupation, occupation_of
from aoilp.errors import Infeasible, ModelTooLarge, NoStationaryPolicy, SolverFailed
from aoilp.fleets._dispatch import Memory, blank_memory, choose
from aoilp.fleets._fleet import Fleet, limits_text
from aoilp.fleets._priorities import RandomizedRule, RuleFactory
from aoilp.fleets._product import Joint, Product
from aoilp.fleets._relaxation import Relaxation, mixed_policy, uses_under
from aoilp.fleets._search import RuleSelection, rank
from aoilp.fleets._stack import Stack
from aoilp.fleets._trials import (
    FleetSimulator,
    Seed,
    SimulatedRates,
    missed_budgets,
    missed_metrics,
    missed_own_constraints,
)
from aoilp.mdp import Policy, layout_of, with_parts
from aoilp.reductions import solve_posed
from aoilp.simulation import Estimate
from aoilp.solvers import occupation_in

# A joint MDP with up to this many transitions is solved in seconds.
_SMALL_PRODUCT = 2e6
# A priority rule is far easier to deploy than a table of joint states, so it is preferred unless
# it is worse by more than this share.
_JOINT_POLICY_MARGIN = 0.005


class Decider(Protocol):
    def __call__(self, numbers: Ints, random: np.random.Generator) -> Ints | None: ...

    def started(self) -> "Decider":
        """Return a decider for one run, which keeps whatever memory the rule needs."""
        return self


class ByPriority(Decider):
    """A priority rule, run by the same kernel that simulated it. Only `started` gives it memory."""

    def __init__(self, rule: RandomizedRule, stack: Stack, kind_of: Ints) -> None:
        self._rule, self._own_pairs = rule, stack.own_pairs
        self._offsets = stack.state_offsets[kind_of]
        self._memory: Memory | None = None

    def started(self) -> "ByPriority":
        run = copy(self)
        run._memory = self._blank()
        return run

    def __call__(self, numbers: Ints, random: np.random.Generator) -> Ints | None:
        rule, chosen = self._rule, np.empty(len(numbers), dtype=np.int64)
        memory, draws = self._memory or self._blank(), rule.draw(random, 1, len(numbers))[0]
        states = numbers + self._offsets
        is_feasible = choose(rule.tables, rule.queues, memory, states, draws, chosen)
        return self._own_pairs[chosen] if is_feasible else None

    def _blank(self) -> Memory:
        return blank_memory(self._rule.tables, self._rule.queues, len(self._offsets))


class ByOwnPolicies(Decider):
    """With no limits, each source follows the policy of its kind."""

    def __init__(self, policies: Sequence[Policy], kind_of: Ints) -> None:
        self._policies = [policies[kind] for kind in kind_of.tolist()]

    def __call__(self, numbers: Ints, random: np.random.Generator) -> Ints:
        draws = random.random(len(numbers)).tolist()
        return np.array(list(map(_sampled_pair, self._policies, numbers.tolist(), draws)))


class ByJointPolicy(Decider):
    """A policy of the product MDP."""

    def __init__(self, joint: Joint, policy: Policy) -> None:
        self._joint, self._policy = joint, policy

    def __call__(self, numbers: Ints, random: np.random.Generator) -> Ints | None:
        state = self._joint.states.number_of(numbers.tolist())
        if state is None:
            return None
        return self._joint.members[_sampled_pair(self._policy, state, random.random())]


def _sampled_pair(policy: Policy, state: int, draw: float) -> int:
    pairs = [pair for pair in layout_of(policy.mdp).pairs_of(state) if policy.probabilities[pair]]
    for pair in pairs[:-1]:
        draw -= policy.probabilities[pair]
        if draw < 0:
            return pair
    return pairs[-1]


@dataclass(frozen=True)
class ScheduleResult:
    """A schedule and its rates; ``result.slots`` is 0 if nothing was simulated.

    Attributes:
        is_certain: Whether the limits are proven to hold in every slot.
        optimum: The least rate of cost under the limits, if the joint MDP was solved.
        has_memory: Whether ``decider`` must be started, and then called for each slot in turn.
        without_memory: The best memoryless rule found, for `Plan.decide` to fall back on, or None.
    """

    rule: str
    decider: Decider
    result: SimulatedRates
    is_certain: bool = True
    optimum: float | None = None
    has_memory: bool = False
    without_memory: Decider | None = None


def best_outcome(
    fleet: Fleet,
    relaxed: Relaxation,
    rules: RuleFactory,
    simulator: FleetSimulator,
    seeds: tuple[Seed, Seed],
    baselines: Mapping[str, tuple[RandomizedRule, SimulatedRates]],
) -> ScheduleResult:
    """Choose a rule with the first seed. Evaluate it with the second, as the baselines were."""
    if not fleet.limits:
        with suppress(NoStationaryPolicy):
            return _by_own_policies(fleet, relaxed)
    product = Product(fleet.sources, fleet.limits)
    is_small = product.count_entries(_SMALL_PRODUCT)[1] <= _SMALL_PRODUCT
    if is_small and not rules.reserves.is_certain:
        return _by_joint_optimum(fleet, product)
    search = RuleSelection(fleet, relaxed, rules, simulator, seeds[0])
    outcome = _by_trials(fleet, search, rules, partial(simulator.trial, seed=seeds[1]), baselines)
    cost, margin = outcome.result.cost.high, _JOINT_POLICY_MARGIN * relaxed.size
    is_missed = bool(missed_metrics(fleet, outcome.result))
    if not is_small or (cost - relaxed.lower <= margin and not (is_missed or outcome.has_memory)):
        return outcome
    with suppress_solver_failure(), suppress(ModelTooLarge):
        exact = _by_joint_optimum(fleet, product)
        if is_missed or outcome.has_memory or cost - exact.result.cost.mean > margin:
            return exact
        return replace(outcome, optimum=exact.optimum)
    return outcome


def _by_trials(
    fleet: Fleet,
    search: RuleSelection,
    rules: RuleFactory,
    evaluate: Callable[[RandomizedRule], SimulatedRates | None],
    baselines: Mapping[str, tuple[RandomizedRule, SimulatedRates]],
) -> ScheduleResult:
    tried = search.best_first()
    evaluated = (search.consider(c.name, c.rule, t) for c in tried if (t := evaluate(c.rule)))
    finalists = list(islice(evaluated, 1))
    finalists += [search.consider(name, rule, trial) for name, (rule, trial) in baselines.items()]
    if not finalists:
        raise SolverFailed(
            f"no schedule was found that keeps {limits_text(fleet.limits)} in every slot: under "
            "every rule tried, the sources were sometimes forced to use more. Such a schedule may "
            "still exist. Raise the limit, or make it a budget"
        )
    best = finalists[0]
    for baseline in finalists[1:]:
        trial = baseline.trial
        may_miss = missed_budgets(fleet, trial) or any(missed_own_constraints(fleet, trial, 0))
        if not may_miss and (missed_metrics(fleet, best.trial) or trial.cost.high < best.cost):
            best = baseline
    memoryless = [c for c in sorted([*tried, *finalists], key=rank) if not c.rule.has_memory]
    fallback = None
    if memoryless and not fleet.has_own_constraints:
        fallback = ByPriority(memoryless[0].rule, rules.stack, fleet.kind_of)
    decider = ByPriority(best.rule, rules.stack, fleet.kind_of)
    is_certain, has_memory = rules.reserves.is_certain, best.rule.has_memory
    return ScheduleResult(best.name, decider, best.trial, is_certain, None, has_memory, fallback)


def _by_joint_optimum(fleet: Fleet, product: Product) -> ScheduleResult:
    joint = product.build()
    metrics, constraints = dict(joint.mdp.metrics), list(fleet.budgets)
    for source, kind in enumerate(fleet.kind_of.tolist()):
        for constraint in fleet.own_constraints(kind):
            name = f"{constraint.metric} of source {source}"
            constraints.append(replace(constraint, metric=name))
            amounts = fleet.sources[source].metrics[constraint.metric]
            metrics[name] = amounts[joint.members[:, source]]
    try:
        mdp = with_parts(joint.mdp, metrics=metrics)
        best = solve_posed(replace(fleet.kinds[0], mdp=mdp, constraints=tuple(constraints)))
    except Infeasible as error:
        message = f"under {limits_text(fleet.limits)}, {error}"
        raise Infeasible(message, error.attainable, error.conflict) from None
    visits = occupation_in(best)
    own = [Occupation(pairs, visits.weights) for pairs in joint.members[visits.pairs].T]
    rates = [_rates(fleet, source, each) for source, each in enumerate(own)]
    by_kind = []
    for kind, count in enumerate(fleet.counts):
        members = np.flatnonzero(fleet.kind_of == kind)
        by_kind.append(Occupation.mixed([(1 / count, own[source]) for source in members]))
    result = replace(_exact(fleet, np.array(rates)), occupations=by_kind)
    decider = ByJointPolicy(joint, best.policy)
    return ScheduleResult("joint", decider, result, optimum=result.cost.mean)


def _by_own_policies(fleet: Fleet, relaxed: Relaxation) -> ScheduleResult:
    """Without limits, policies with the relaxed LP's occupation measures are optimal."""
    policies, rates = [], []
    examples = np.unique(fleet.kind_of, return_index=True)[1].tolist()
    for kind, source in enumerate(examples):
        watch.checkpoint()
        policy, visits = _policy_of(fleet, relaxed, kind)
        policies.append(policy)
        rates.append(_rates(fleet, source, visits))
    result = _exact(fleet, np.array(rates)[fleet.kind_of])
    return ScheduleResult("independent", ByOwnPolicies(policies, fleet.kind_of), result)


def _policy_of(fleet: Fleet, relaxed: Relaxation, kind: int) -> tuple[Policy, Occupation]:
    problem, parts = fleet.kinds[kind], relaxed.mixtures[kind]
    policy = mixed_policy(relaxed, kind)
    if len(parts) == 1:
        return policy, parts[0][1].occupation
    visits = occupation_of(problem.mdp, policy, problem.discount)
    rows = fleet.rows[kind, : len(problem.constraints)]
    uses = sum(weight * column.uses[: len(rows)] for weight, column in parts)
    cost, count = sum(weight * column.cost for weight, column in parts), fleet.counts[kind]
    excess = count * (uses_under(problem, visits) - uses)
    loss = count * (visits.rate(problem.cost) - cost)
    if np.all(excess <= SLACK * fleet.all_scales[rows]) and loss <= DEFAULT_GAP / 10 * relaxed.size:
        return policy, visits
    # The mixture spans several recurrent classes, so a full solve must find how to enter each.
    levels = zip(problem.constraints, np.ravel(uses), strict=True)
    shares = tuple(replace(c, level=c.sign * use) for c, use in levels)
    best = solve_posed(replace(problem, constraints=shares))
    return best.policy, occupation_in(best)


def _rates(fleet: Fleet, source: int, visits: Occupation) -> list[float]:
    return [visits.rate(fleet.sources[source].metrics[name]) for name in fleet.metrics]


def _exact(fleet: Fleet, source_rates: Floats) -> SimulatedRates:
    totals = dict(zip(fleet.metrics, source_rates.sum(axis=0).tolist(), strict=True))
    cost = fleet.kinds[0].sign * totals[fleet.kinds[0].metric]
    rates = {name: Estimate(total, total, total) for name, total in totals.items()}
    error = DEFAULT_GAP * abs(cost)
    estimate = Estimate(cost, cost - error, cost + error)
    return SimulatedRates(estimate, rates, source_rates, np.zeros_like(source_rates), np.empty(0))
