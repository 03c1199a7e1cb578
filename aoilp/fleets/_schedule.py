"""`schedule`: a bound from the relaxed LP, a schedule from its prices, and the baselines."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from aoilp._runtime import checks, watch
from aoilp._runtime.arrays import frozen
from aoilp._runtime.tolerances import DEFAULT_GAP
from aoilp.chains import horizon
from aoilp.fleets._fleet import Fleet, pose_fleet
from aoilp.fleets._notes import baseline_notes, schedule_notes, starved_sources
from aoilp.fleets._outcomes import Outcome, best_outcome, missed_budgets
from aoilp.fleets._plan import Plan
from aoilp.fleets._priorities import RandomizedRule, Rules
from aoilp.fleets._relaxation import Relaxation, Unattainable, relax
from aoilp.fleets._reserves import reserves_for
from aoilp.fleets._stack import Stack
from aoilp.fleets._trials import FEWEST_SLOTS, Simulator, Trial, scaled
from aoilp.fleets._unattainable import explain
from aoilp.mdp import MDP

# Each use of chance has a stream of its own.
_CHOOSING, _JUDGING, _DECIDING = range(3)


def schedule(
    mdps: Iterable[MDP],
    discount: float | None = None,
    *,
    average: bool = False,
    minimize: str | None = None,
    maximize: str | None = None,
    limits: Mapping[str, float] | None = None,
    budgets: Mapping[str, float] | None = None,
    floors: Mapping[str, float] | None = None,
    seed: int = 0,
    slots: int | None = None,
    time_limit: float | None = None,
) -> Plan:
    """Schedule sources that move independently, and bound what the schedule loses.

    Args:
        mdps: An MDP for each source. Equal sources are solved once.
        limits: For each metric, the most that the sources may use together in any one slot.
        budgets: Upper bounds on the rates of metrics, summed over the sources.
        floors: Lower bounds on such rates.
        seed: Fixes the simulation, and the lots that the plan draws.
        slots: About how many slots to simulate for each rule; by default, enough to settle.

    The other arguments are those of `solve`. The objective is the sum over the sources.

    Raises:
        Infeasible: If the limits, budgets and floors are proven out of reach.
        SolverFailed: If sources can be forced to use a limited metric, and neither a schedule
            that keeps the limit nor a proof that there is none was found.
    """
    seed = checks.whole("seed", seed, least=0)
    slots = None if slots is None else checks.whole("slots", slots, least=FEWEST_SLOTS)
    with watch.limited(time_limit):
        asked = pose_fleet(
            mdps,
            limits,
            discount=discount,
            average=average,
            minimize=minimize,
            maximize=maximize,
            budgets=budgets,
            floors=floors,
        )
        fleet = asked.without_idle_bounds()
        stack = Stack(fleet)
        reserves = reserves_for(fleet, stack)
        try:
            relaxed = relax(fleet)
        except Unattainable as proof:
            raise explain(fleet, proof.prices) from None

        rules = Rules(fleet, stack, reserves, relaxed.prices)
        values = np.concatenate([solver.values.relative for solver in relaxed.solvers])
        simulator = Simulator(fleet, stack, values, slots)
        seeds = (seed, _CHOOSING), (seed, _JUDGING)
        outcome = best_outcome(fleet, relaxed, rules, simulator, seeds)

        baselines = {}
        for name, ranking in rules.baselines().items():
            tables = rules.tables([ranking], saves_up=True, takes_turns=name == "round_robin")
            with watch.stage(f"Simulating the baseline {name}".__str__):
                baselines[name] = simulator.trial(RandomizedRule(tables, np.ones(1)), seeds[1])
    notes = (*schedule_notes(fleet, relaxed, outcome), *baseline_notes(fleet, baselines))
    return _plan(asked, fleet, relaxed, outcome, baselines, notes, seed)


def _plan(
    asked: Fleet,
    fleet: Fleet,
    relaxed: Relaxation,
    outcome: Outcome,
    baselines: Mapping[str, Trial | None],
    notes: tuple[str, ...],
    seed: int,
) -> Plan:
    problem, result = fleet.kinds[0], outcome.result
    factor = problem.sign * horizon(fleet.discount)

    # The horizon and the product with it are each rounded.
    lower = relaxed.lower - 4 * math.ulp(relaxed.lower) if relaxed.lower else 0.0
    loss = max(result.cost.mean - lower, 0.0)
    if loss <= DEFAULT_GAP * relaxed.size or result.cost.mean == relaxed.size == 0:
        gap = loss / (relaxed.size or math.inf)  # an optimum of 0 has no digits of its own
    else:
        gap = loss / abs(lower) if lower else math.inf
    prices = dict.fromkeys((bound.metric for bound in asked.bounds), 0.0)
    for bound, price in zip(fleet.bounds, relaxed.prices.tolist(), strict=True):
        prices[bound.metric] += abs(factor) * price
    return Plan(
        bound=factor * lower + 0.0,
        estimate=scaled(result.cost, factor),
        gap=gap,
        baselines={name: scaled(trial.cost, factor) for name, trial in baselines.items() if trial},
        prices=prices,
        rates=result.rates,
        source_rates={n: frozen(result.source_rates[:, k]) for k, n in enumerate(fleet.metrics)},
        starved=starved_sources(fleet, result),
        missed=tuple(bound.metric for bound in missed_budgets(fleet, result)),
        rule=outcome.rule,
        slots=result.slots,
        notes=notes,
        mdps=fleet.sources,
        metric=problem.metric,
        maximized=problem.sign < 0,
        discount=fleet.discount if fleet.discount < 1 else None,
        limits={bound.metric: bound.limit for bound in asked.limits},
        budgets={bound.metric: bound.limit for bound in asked.budgets if bound.sign > 0},
        floors={bound.metric: bound.limit for bound in asked.budgets if bound.sign < 0},
        _decider=outcome.decider,
        _random=np.random.default_rng([seed, _DECIDING]),
    )
