"""`schedule`: a bound by Lagrangian relaxation, a schedule from its prices, and the baselines."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from aoilp._runtime import checks, watch
from aoilp._runtime.arrays import Floats, frozen
from aoilp._runtime.lazy import Lazy
from aoilp._runtime.tolerances import DEFAULT_GAP
from aoilp.chains import effective_horizon
from aoilp.fleets._fleet import Fleet, pose_fleet
from aoilp.fleets._notes import baseline_notes, notes_on_caps, schedule_notes, starved_sources
from aoilp.fleets._outcomes import ScheduleResult, best_outcome
from aoilp.fleets._plan import Plan
from aoilp.fleets._priorities import RuleFactory
from aoilp.fleets._relaxation import Relaxation, Unattainable, explain, relax
from aoilp.fleets._reserves import reserves_for
from aoilp.fleets._stack import Stack
from aoilp.fleets._trials import FEWEST_SLOTS, FleetSimulator, SimulatedRates, missed_metrics
from aoilp.fleets._truncated import SourceModels, reached_caps
from aoilp.mdp import MDP
from aoilp.problems import CapNotes
from aoilp.reductions import chosen_caps
from aoilp.simulation import scaled_estimate

# Independent random streams: to choose a rule, to evaluate it, and for `Plan.decide`.
_CHOOSING, _EVALUATING, _DECIDING = range(3)
# A rule may starve a source, and then no cap is high enough for it. So the caps are raised at most
# this many times for one rule, each time to about four times the states.
_MOST_RAISES = 4
# A baseline whose objective grew by more than this factor in the last of those may be infinite.
_ENDLESS_GROWTH = 1.5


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

        def relaxed_fleet(sources: list[MDP]) -> _RelaxedFleet:
            return _RelaxedFleet(
                pose_fleet(sources, limits, **goal, budgets=budgets, floors=floors)
            )

        def simulated(sources: SourceModels) -> _Scheduled:
            return _Scheduled(relaxed_fleet(sources.mdps), seed, slots)

        sources = SourceModels.of(mdps).settled(lambda each: relaxed_fleet(each).bound)
        found = simulated(sources)
        for _ in range(_MOST_RAISES):
            if not (higher := sources.raised_for(found.fleet, [found.outcome.result])):
                break
            sources, found = higher, simulated(higher)
        return found.plan(*_settled_baselines(found, sources, simulated), sources.warning)


def _settled_baselines(
    first: "_Scheduled", sources: SourceModels, simulated: Callable[[SourceModels], "_Scheduled"]
) -> tuple[dict[str, "_Scheduled"], list[str]]:
    """Raise the caps for the baselines. Return the run of each, and those that may be infinite."""
    runs, growing = dict.fromkeys(first.rules, first), set[str]()
    for raises in range(_MOST_RAISES + 1):
        trials = {
            name: trial
            for name, run in runs.items()
            if sources.rungs
            and (trial := run.baseline(name))
            and any(reached_caps(run.fleet, trial, chosen_caps))
        }
        if not trials or raises == _MOST_RAISES:
            break
        if not (higher := sources.raised_for(runs[next(iter(trials))].fleet, trials.values())):
            break
        sources, run = higher, simulated(higher)
        for name, before in trials.items():
            runs[name], after = run, run.baseline(name)
            has_grown = after and abs(after.cost.mean) > _ENDLESS_GROWTH * abs(before.cost.mean)
            growing = growing | {name} if has_grown else growing - {name}
    endless = [name for name in trials if name in growing]
    return {name: run for name, run in runs.items() if name not in endless}, endless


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

    @property
    def bound(self) -> tuple[Fleet, Relaxation]:
        return self.fleet, self.relaxed


class _Scheduled:
    """The schedule that the relaxed LP's prices lead to, and the baselines, run on demand."""

    def __init__(self, found: _RelaxedFleet, seed: int, slots: int | None) -> None:
        self._asked, self._seed = found.asked, seed
        self.fleet, self.relaxed = fleet, relaxed = found.bound
        self._factory = RuleFactory(fleet, found.stack, found.reserves, relaxed.prices)
        values = np.concatenate([solver.values.relative for solver in relaxed.solvers])
        self._simulator = FleetSimulator(fleet, found.stack, values, slots)
        self.rules = self._factory.baselines()
        self._trials: dict[str, SimulatedRates | None] = {}

    def baseline(self, name: str) -> SimulatedRates | None:
        """Return a baseline's results, or None if it exceeds a limit."""
        if name not in self._trials:
            with watch.stage(f"Simulating the baseline {name}"):
                self._trials[name] = self._simulator.trial(
                    self.rules[name], (self._seed, _EVALUATING)
                )
        return self._trials[name]

    @cached_property
    def outcome(self) -> ScheduleResult:
        feasible = {
            name: (rule, trial)
            for name, rule in self.rules.items()
            if (trial := self.baseline(name))
        }
        seeds = (self._seed, _CHOOSING), (self._seed, _EVALUATING)
        return best_outcome(
            self.fleet, self.relaxed, self._factory, self._simulator, seeds, feasible
        )

    def plan(
        self, runs: Mapping[str, "_Scheduled"], endless: Sequence[str], warning: str | None
    ) -> Plan:
        """``runs`` has the caps at which each baseline is given."""
        fleet, relaxed, outcome = self.fleet, self.relaxed, self.outcome
        baselines = {name: run.baseline(name) for name, run in runs.items()}
        notes = (
            *schedule_notes(fleet, relaxed, outcome),
            *baseline_notes(fleet, relaxed, baselines),
        )
        if endless:
            notes += (
                "Baselines left out because their objectives grow with the caps, and may be "
                f"infinite: {', '.join(endless)}.",
            )
        tried = {name: (runs[name].fleet, trial) for name, trial in baselines.items() if trial}
        on_caps = Lazy(notes_on_caps, fleet, relaxed, outcome.result, tried)
        on_caps = Lazy.of(CapNotes(warning)) if warning else on_caps
        return _plan(self._asked, fleet, relaxed, outcome, baselines, notes, on_caps, self._seed)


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
        estimate=scaled_estimate(result.cost, factor),
        gap=gap,
        baselines={
            name: scaled_estimate(trial.cost, factor) for name, trial in baselines.items() if trial
        },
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
