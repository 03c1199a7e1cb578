"""`schedule`: a bound by Lagrangian relaxation, a schedule from its prices, and the baselines."""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, count
from typing import Any

import numpy as np

from aoilp._runtime import checks, watch
from aoilp._runtime.arrays import Floats, frozen
from aoilp._runtime.lazy import Lazy
from aoilp._runtime.tolerances import DEFAULT_GAP
from aoilp.chains import effective_horizon
from aoilp.fleets._fleet import Fleet, pose_fleet
from aoilp.fleets._notes import (
    baseline_notes,
    is_wide,
    notes_on_caps,
    schedule_notes,
    starved_sources,
)
from aoilp.fleets._outcomes import ScheduleResult, best_outcome
from aoilp.fleets._plan import Plan
from aoilp.fleets._priorities import RandomizedRule, RuleFactory
from aoilp.fleets._relaxation import Relaxation, Unattainable, explain, relax
from aoilp.fleets._reserves import reserves_for
from aoilp.fleets._stack import Stack
from aoilp.fleets._trials import (
    FEWEST_SLOTS,
    FleetSimulator,
    SimulatedRates,
    missed_metrics,
    scaled,
)
from aoilp.fleets._truncated import Effects, SourceModels, relaxed_effects, simulated_effects
from aoilp.mdp import MDP
from aoilp.problems import CapNotes

# Independent random streams: to choose a rule, to evaluate it, and for `Plan.decide`.
_CHOOSING, _EVALUATING, _DECIDING = range(3)
# A baseline may starve a source, and then no cap is high enough for it.
_ROUNDS_FOR_BASELINES = 2


def schedule(
    mdps: Iterable[MDP | Any],
    discount: float | None = None,
    *,
    average: bool = False,
    minimize: str | None = None,
    maximize: str | None = None,
    limits: Mapping[str, float] | None = None,
    budgets: Mapping[str, float | Sequence[float | None]] | None = None,
    floors: Mapping[str, float | Sequence[float | None]] | None = None,
    seed: int = 0,
    slots: int | None = None,
    time_limit: float | None = None,
) -> Plan:
    """Schedule sources that move independently, and prove a bound on the optimum.

    Args:
        mdps: An MDP or a model for each source. Equal sources are solved once. If a model has no
            cap, aoilp raises one until the bound stops changing and the schedule seldom reaches it.
        limits: For each metric, the most that the sources may use together in any one slot.
        budgets: The highest rates allowed for metrics, summed over the sources. A list gives each
            source its own budget, or None for no budget.
        floors: The lowest rates allowed, in the same way.
        seed: Seeds the simulation and the plan's random draws.
        slots: About how many slots to simulate for each rule; by default, until the drift ends.

    The other arguments are those of `solve`. The objective is the sum over the sources.

    Raises:
        Infeasible: If it is proven that the limits, budgets and floors cannot all be met.
        SolverFailed: If sources can be forced to use a limited metric, and aoilp finds neither a
            schedule that meets the limit nor a proof that there is none.
    """
    seed = checks.integer("seed", seed, least=0)
    slots = None if slots is None else checks.integer("slots", slots, least=FEWEST_SLOTS)
    goal = {"discount": discount, "average": average, "minimize": minimize, "maximize": maximize}
    with watch.limited(time_limit):
        sources = SourceModels(mdps)

        def relaxed_fleet() -> _RelaxedFleet:
            return _RelaxedFleet(
                pose_fleet(sources.mdps, limits, **goal, budgets=budgets, floors=floors)
            )

        if not sources.have_open_caps:
            return _Scheduled(relaxed_fleet(), seed, slots).plan()

        def bound_alone() -> tuple[None, Fleet, float, Effects]:
            found = relaxed_fleet()
            return (
                None,
                found.fleet,
                found.relaxed.lower,
                relaxed_effects(found.fleet, found.relaxed),
            )

        rounds = count()

        def whole_plan() -> tuple[_Scheduled, Fleet, float, Effects]:
            found = _Scheduled(relaxed_fleet(), seed, slots)
            return (
                found,
                found.fleet,
                found.relaxed.lower,
                found.effects(next(rounds) < _ROUNDS_FOR_BASELINES),
            )

        sources.settle(bound_alone)
        return sources.settle(whole_plan).plan(has_open_caps=True, warning=sources.warning)


class _RelaxedFleet:
    """The fleet as ``asked``, the same without redundant constraints, and its relaxed LP."""

    def __init__(self, asked: Fleet) -> None:
        self.asked, self.fleet = asked, asked.without_redundant_constraints()
        self.stack = Stack(self.fleet)
        self.reserves = reserves_for(self.fleet, self.stack)
        try:
            self.relaxed = relax(self.fleet)
        except Unattainable as proof:
            raise explain(self.fleet, proof.prices) from None


class _Scheduled:
    """The schedule that the relaxed LP's prices lead to, and the baselines."""

    def __init__(self, found: _RelaxedFleet, seed: int, slots: int | None) -> None:
        self._asked, self._seed = found.asked, seed
        self.fleet, self.relaxed = fleet, relaxed = found.fleet, found.relaxed
        rules = RuleFactory(fleet, found.stack, found.reserves, relaxed.prices)
        values = np.concatenate([solver.values.relative for solver in relaxed.solvers])
        simulator = FleetSimulator(fleet, found.stack, values, slots)
        seeds = (seed, _CHOOSING), (seed, _EVALUATING)
        self._baselines: dict[str, SimulatedRates | None] = {}
        feasible_baselines: dict[str, tuple[RandomizedRule, SimulatedRates]] = {}
        for name, rule in rules.baselines().items():
            with watch.stage(f"Simulating the baseline {name}".__str__):
                self._baselines[name] = trial = simulator.trial(rule, seeds[1])
            feasible_baselines |= {name: (rule, trial)} if trial else {}
        self._outcome = best_outcome(fleet, relaxed, rules, simulator, seeds, feasible_baselines)

    def effects(self, with_baselines: bool) -> Effects:
        trials = [self._outcome.result, *(self._baselines.values() if with_baselines else ())]
        each = [simulated_effects(self.fleet, trial) for trial in trials if trial]
        return [list(chain(*of_kind)) for of_kind in zip(*each, strict=True)]

    def plan(self, has_open_caps: bool = False, warning: str | None = None) -> Plan:
        fleet, relaxed, baselines = self.fleet, self.relaxed, self._baselines
        notes = (*schedule_notes(fleet, relaxed, self._outcome), *baseline_notes(fleet, baselines))
        unsettled = [
            name
            for name, trial in baselines.items()
            if has_open_caps
            and trial
            and (is_wide(trial, relaxed.size) or any(simulated_effects(fleet, trial)))
        ]
        if unsettled:
            notes += (
                "Baselines left out because their estimates do not converge without a cap: "
                f"{', '.join(unsettled)}.",
            )
            baselines = {name: trial for name, trial in baselines.items() if name not in unsettled}
        on_caps = Lazy(notes_on_caps, fleet, relaxed, self._outcome.result, baselines)
        on_caps = Lazy.of(CapNotes(warning)) if warning else on_caps
        return _plan(
            self._asked, fleet, relaxed, self._outcome, baselines, notes, on_caps, self._seed
        )


def _plan(
    asked: Fleet,
    fleet: Fleet,
    relaxed: Relaxation,
    outcome: ScheduleResult,
    baselines: Mapping[str, SimulatedRates | None],
    notes: tuple[str, ...],
    cap_notes: Lazy[CapNotes],
    seed: int,
) -> Plan:
    problem, result = fleet.kinds[0], outcome.result
    factor = problem.sign * effective_horizon(fleet.discount)

    # Allow for rounding in the effective horizon, and in the multiplication by it.
    lower = relaxed.lower - 4 * math.ulp(relaxed.lower) if relaxed.lower else 0.0
    loss = max(result.cost.mean - lower, 0.0)
    if loss <= DEFAULT_GAP * relaxed.size or result.cost.mean == relaxed.size == 0:
        gap = loss / (relaxed.size or math.inf)  # the optimum may be 0, so do not divide by it
    else:
        gap = loss / abs(lower) if lower else math.inf
    prices = dict.fromkeys((constraint.metric for constraint in asked.constraints), 0.0)
    for constraint, price in zip(fleet.constraints, relaxed.prices.tolist(), strict=False):
        prices[constraint.metric] += abs(factor) * price
    own_prices: dict[str, Floats] = {}
    own = zip(
        fleet.each_own_constraint(), relaxed.prices[len(fleet.constraints) :].tolist(), strict=True
    )
    for (kind, _, constraint), price in own:
        own_prices.setdefault(constraint.metric, np.zeros(len(fleet.kinds)))[kind] += (
            abs(factor) * price
        )
    return Plan(
        bound=factor * lower + 0.0,
        estimate=scaled(result.cost, factor),
        gap=gap,
        baselines={name: scaled(trial.cost, factor) for name, trial in baselines.items() if trial},
        prices=prices,
        rates=result.rates,
        source_rates={n: frozen(result.source_rates[:, k]) for k, n in enumerate(fleet.metrics)},
        starved=starved_sources(fleet, result),
        missed=missed_metrics(fleet, result),
        rule=outcome.rule,
        slots=result.slots,
        mdps=fleet.sources,
        metric=problem.metric,
        maximized=problem.sign < 0,
        discount=fleet.discount if fleet.discount < 1 else None,
        limits={constraint.metric: constraint.level for constraint in asked.limits},
        budgets={
            constraint.metric: constraint.level
            for constraint in asked.budgets
            if constraint.sign > 0
        },
        floors={
            constraint.metric: constraint.level
            for constraint in asked.budgets
            if constraint.sign < 0
        },
        source_budgets=_listed(fleet, 1),
        source_floors=_listed(fleet, -1),
        source_prices={name: frozen(each[fleet.kind_of]) for name, each in own_prices.items()},
        _notes=notes,
        _cap_notes=cap_notes,
        _decider=outcome.decider,
        _has_memory=outcome.has_memory,
        _without_memory=outcome.without_memory,
        _random=np.random.default_rng([seed, _DECIDING]),
    )


def _listed(fleet: Fleet, sign: int) -> dict[str, tuple[float | None, ...]]:
    """Return the sources' own budgets, or floors, as `schedule` takes them."""
    levels: dict[str, dict[int, float]] = {}
    for kind, _, constraint in fleet.each_own_constraint():
        if constraint.sign == sign:
            levels.setdefault(constraint.metric, {})[kind] = constraint.level
    return {name: tuple(map(each.get, fleet.kind_of.tolist())) for name, each in levels.items()}
