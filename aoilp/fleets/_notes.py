"""The notes of a plan: caveats that a reader needs in order to interpret its numbers."""

from collections.abc import Iterator, Mapping
from itertools import chain

import numpy as np

from aoilp._runtime.text import counted
from aoilp._runtime.tolerances import DEFAULT_GAP
from aoilp.chains import effective_horizon
from aoilp.fleets._fleet import Fleet
from aoilp.fleets._outcomes import ScheduleResult
from aoilp.fleets._relaxation import Relaxation
from aoilp.fleets._trials import (
    SimulatedRates,
    missed_budgets,
    missed_metrics,
    missed_own_constraints,
)
from aoilp.fleets._truncated import reached_caps, relaxed_visits
from aoilp.mdp import origin_of
from aoilp.problems import CapNotes
from aoilp.reductions import cap_warning, caps_of

# Confidence intervals are seldom this wide, as a share of the objective, unless the cost has a
# heavy tail.
_WIDE_INTERVAL = 0.1
_DOUBTFUL_EXCESS = 0.01


def starved_sources(fleet: Fleet, trial: SimulatedRates) -> tuple[int, ...]:
    """Return the sources that could use a limited (or else a budgeted) metric, but never do."""
    rationed = [c.metric for c in fleet.limits or fleet.budgets if c.sign > 0]
    could = np.array([any(k.mdp.metrics[n].any() for n in rationed) for k in fleet.kinds])
    used = trial.source_rates[:, [fleet.metrics.index(name) for name in rationed]].any(axis=1)
    return tuple(np.flatnonzero(could[fleet.kind_of] & ~used).tolist())


def _is_wide(trial: SimulatedRates, size: float) -> bool:
    return trial.cost.high - trial.cost.low > _WIDE_INTERVAL * max(size, abs(trial.cost.mean))


def schedule_notes(fleet: Fleet, relaxed: Relaxation, outcome: ScheduleResult) -> Iterator[str]:
    result = outcome.result
    for constraint in missed_budgets(fleet, result):
        rate = result.rates[constraint.metric].mean
        yield (
            f"The schedule misses {constraint}: its rate is {rate:.6g}. No rule was found that "
            "meets all the constraints. The bound assumes that they are met, so the gap means "
            "little."
        )
    if result.slots and fleet.limits and fleet.budgets and not missed_budgets(fleet, result):
        met = " and ".join(
            f"{constraint} (rate {result.rates[constraint.metric].mean:.4g})"
            for constraint in fleet.budgets
        )
        yield (
            f"In simulation the schedule meets {met}. This is not a proof, because the limits "
            "take priority in every slot."
        )
    if missed := sorted(missed_own_constraints(fleet, result), key=lambda each: -each[2]):
        source, constraint, _ = missed[0]
        rate = result.source_rates[source, fleet.metrics.index(constraint.metric)]
        yield (
            f"The schedule misses {counted(len(missed), 'per-source constraint')}. The worst case "
            f"is {constraint} for source {source}, whose rate is {rate:.6g}. The bound assumes "
            "that all constraints are met, so the gap means little."
        )
    elif result.slots and fleet.has_own_constraints:
        excesses = [excess for *_, excess in missed_own_constraints(fleet, result, 0)]
        worst = max(excesses, default=0.0)
        yield (
            f"A source's simulated rate violates its own constraint by {worst:.1%}. The runs are "
            "too short to tell whether this is only sampling error; simulate more slots."
            if worst > _DOUBTFUL_EXCESS
            else "In simulation each source meets its own constraints. This is not a proof."
        )
    if outcome.has_memory:
        yield "The rule remembers earlier slots, so run it with plan.controller()."
    if result.slots and not fleet.limits:
        yield (
            "The optimum needs a source to divide its time between several recurrent classes, and "
            "no stationary policy was found that does so. With a discount near 1 instead of the "
            "long-run average, the plan would be optimal."
        )
    if not outcome.is_certain:
        yield (
            "In some states a source is forced to use a limited metric. The limits held in every "
            "simulated slot, but it is not proven that they always hold."
        )
    if outcome.optimum is not None:
        optimum = fleet.kinds[0].sign * effective_horizon(fleet.discount) * outcome.optimum
        yield (
            f"This fleet is small enough to solve exactly: its optimum is {optimum:.6g}. "
            "Compare the schedule with that optimum. The rest of the gap is slack in the bound."
        )
    if not result.has_settled:
        yield (
            "The simulated objective was still drifting when the runs ended, so the estimate may "
            "be biased; simulate more slots."
        )
    if _is_wide(result, relaxed.size):
        yield (
            "The confidence interval is wide. If rare events dominate the objective, as they do "
            "under a steep penalty, the true uncertainty may be larger still."
        )
    if starved := len(starved_sources(fleet, result)):
        yield f"{counted(starved, 'source is', 'sources are')} never served."
    if relaxed.gap > DEFAULT_GAP and relaxed.size:
        yield (
            "The bound is valid, but it may be weaker than the relaxed LP's optimum by a relative "
            f"{relaxed.gap:.0e}."
        )
    for restriction in {origin_of(kind.mdp).restriction for kind in fleet.kinds} - {None}:
        yield f"The bound holds only under {restriction}; the full model may do better."


def notes_on_caps(
    fleet: Fleet,
    relaxed: Relaxation,
    result: SimulatedRates,
    baselines: Mapping[str, tuple[Fleet, SimulatedRates]],
) -> CapNotes:
    """Warn if a cap affects the bound or the schedule, and name the baselines that one affects."""
    in_lp = (each for each in chain(*relaxed_visits(fleet, relaxed, caps_of)) if each.matters())
    warning = cap_warning(in_lp, "In the relaxed LP, some source spends", False) or cap_warning(
        chain(*reached_caps(fleet, result, caps_of)),
        "Under the schedule, some source spends",
        False,
    )
    names = [name for name, tried in baselines.items() if any(reached_caps(*tried, caps_of))]
    note = f"Baselines whose results may depend on a cap: {', '.join(names)}."
    return CapNotes(warning, note if names else None)


def baseline_notes(
    fleet: Fleet, relaxed: Relaxation, baselines: Mapping[str, SimulatedRates | None]
) -> Iterator[str]:
    tried = {name: trial for name, trial in baselines.items() if trial}
    if left_out := ", ".join(name for name in baselines if name not in tried):
        yield f"Baselines left out because they exceeded a limit: {left_out}."
    if missing := ", ".join(name for name, trial in tried.items() if missed_metrics(fleet, trial)):
        yield f"Baselines that miss a budget or floor: {missing}."
    if wide := ", ".join(name for name, trial in tried.items() if _is_wide(trial, relaxed.size)):
        yield f"Baselines with rare, huge costs, whose objective may even be infinite: {wide}."
    if drifting := ", ".join(name for name, trial in tried.items() if not trial.has_settled):
        yield f"Baselines whose objective was still drifting when the runs ended: {drifting}."
