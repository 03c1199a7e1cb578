"""A near-optimal rule and a proven lower bound, for a shared queue of any size.

A coarse small model gives the first tables of thresholds and a first bound. A fine one improves
both, by remembering an update in the states that the coarse policy visits.
docs/large-queue-proof.md has the proof of the bound.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from aoilp._runtime import checks, threads, watch
from aoilp._runtime.tolerances import CAP_MATTERS, DEFAULT_PRECISION
from aoilp.approximation._bound import FeasiblePoint, best_point, feasible_point, first_reach
from aoilp.approximation._estimate import Controls, PilotRun, Replications
from aoilp.approximation._result import Approximation
from aoilp.approximation._scopes import coarse_scope, fine_scope
from aoilp.approximation._small_model import SmallModel
from aoilp.approximation._thresholds import (
    ThresholdRule,
    Thresholds,
    by_attempts,
    by_visits,
    heuristic_values,
)
from aoilp.chains import effective_horizon
from aoilp.errors import InvalidInput
from aoilp.mdp import MDP
from aoilp.shared_queue import SharedQueue
from aoilp.simulation import scaled_estimate

_ALWAYS, _NEVER = (0, 0), (math.inf, math.inf)
_BASELINE_TABLES: dict[str, Thresholds] = {
    "zero_wait": (_ALWAYS, _NEVER),
    "max_sampling": (_ALWAYS,),
    "never_sample": (_NEVER,),
}
# The share of the expensive channel's cost that is charged to a late update; tried in order.
_CAP_SHARES = (0.4, 0.1, 1.0)
# Beside a higher cost, the ages would be lost to rounding. Lowering it keeps the bound valid.
_GREATEST_EXPENSIVE_COST = 1e9
# A fine model up to this size is quick enough to search for a reach of its own.
_QUICK_STATES = 50_000


def approximate(
    model: SharedQueue,
    discount: float | None = None,
    *,
    average: bool = False,
    minimize: str | None = None,
    maximize: str | None = None,
    budgets: Mapping[str, float] | None = None,
    floors: Mapping[str, float] | None = None,
    precision: float = DEFAULT_PRECISION,
    seed: int = 0,
    time_limit: float | None = None,
) -> Approximation:
    """Find a rule of thresholds for a `SharedQueue`, without listing its states.

    Args:
        discount: As for `solve`: 0.99, unless ``average`` is true.
        minimize: Only ``"cost"``. Other objectives, budgets and floors are refused.
        precision: Simulate until the interval is within this share of the estimate, or for 67
            million slots.
        seed: The seed of the simulation. The bound is proven for every seed.
    """
    _require_queue(model)
    _require_plain_cost(minimize, maximize, budgets, floors)
    factor = checks.criterion(discount, average)
    precision, seed = checks.fraction("precision", precision), checks.integer("seed", seed, least=0)
    with watch.limited(time_limit), threads.single_threaded():
        least, pilot = _search(model, factor, seed)
        runs = Replications(model, pilot.thresholds, factor, seed, pilot).refine(precision)
        others = {
            name: Replications(model, table, factor, seed).extend().rates()
            for name, table in _BASELINE_TABLES.items()
        }

    rates, scale = runs.rates(), effective_horizon(factor)
    bound, estimate = least * scale, scaled_estimate(rates["cost"], scale)
    excess = max(estimate.mean - bound, 0.0)
    summary = f"simulated cost {estimate.mean:.6g}"
    return Approximation(
        bound=bound,
        estimate=estimate,
        gap=excess / bound if bound else (math.inf if excess else 0.0),
        rule=ThresholdRule(model, pilot.thresholds, summary),
        rates=rates,
        baselines={name: scaled_estimate(found["cost"], scale) for name, found in others.items()},
        baseline_rates=others,
        model=model,
        discount=factor if factor < 1 else None,
        slots=runs.slots,
    )


def _search(queue: SharedQueue, discount: float, seed: int) -> tuple[float, PilotRun]:
    """Return a lower bound on the cost per slot, and the pilot run of the best table found."""
    modelled = replace(queue, expensive_cost=min(queue.expensive_cost, _GREATEST_EXPENSIVE_COST))
    coarse = SmallModel(modelled, coarse_scope(queue), discount)
    pilots: dict[Thresholds, PilotRun] = {}

    def best_with(table: Thresholds, controls: Controls) -> PilotRun:
        if table not in pilots:
            pilots[table] = PilotRun(queue, table, discount, controls, seed)
        return min(pilots.values(), key=lambda pilot: pilot.rate)

    for share in _CAP_SHARES:
        values = heuristic_values(coarse, share)
        best = best_with(by_attempts(coarse, values), Controls(coarse, values))
        cap_matters = best.expensive * max(queue.expensive_cost / (best.rate or 1), 1) > CAP_MATTERS
        if not cap_matters:
            break
    for table in _BASELINE_TABLES.values():
        best = best_with(table, best.controls)

    points: list[FeasiblePoint] = [best_point(coarse, first_reach(coarse))]
    if scope := fine_scope(points[0], cap_matters):
        fine = SmallModel(modelled, scope, discount)
        find = best_point if fine.mdp.n_states <= _QUICK_STATES else feasible_point
        points.append(find(fine, points[0].reach))
        best = best_with(by_visits(fine, points[1].solved, best.thresholds), best.controls)
    return max(0.0, *(point.rate for point in points)), best


def _require_queue(model: Any) -> None:
    if type(model) is SharedQueue:
        return
    if isinstance(model, SharedQueue):
        raise InvalidInput(
            f"the bound is proven for the rules of SharedQueue only, which {type(model).__name__} "
            "may change; give a SharedQueue, or use solve"
        )
    if isinstance(model, MDP) or model is SharedQueue:
        raise InvalidInput(
            "approximate needs the model itself, not its class or its MDP; give it an instance, "
            "such as SharedQueue(queue_size=32)"
        )
    raise InvalidInput(
        f"only the shared queue can be approximated, not a {type(model).__name__}; for a short "
        "rule on another model, use solve and then simplify"
    )


def _require_plain_cost(
    minimize: object, maximize: object, budgets: object, floors: object
) -> None:
    if maximize is not None or minimize not in (None, "cost"):
        hint = "set expensive_cost to 1, which makes the cost the age"
        raise InvalidInput(
            "approximate can only minimize 'cost'; "
            + (hint if minimize == "age" else "for another objective, solve a smaller queue")
        )
    if budgets or floors:
        raise InvalidInput(
            "approximate takes no budgets or floors; raise expensive_cost to use the expensive "
            "channel less, or solve a smaller queue"
        )
