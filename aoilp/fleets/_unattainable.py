"""Explaining why a fleet's limits and budgets cannot hold even on average."""

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats
from aoilp._runtime.tolerances import SLACK
from aoilp.chains import occupation_on
from aoilp.errors import Infeasible
from aoilp.fleets._fleet import Fleet
from aoilp.lp import Bound
from aoilp.solvers import PolicyIteration


def explain(fleet: Fleet, prices: Floats) -> Infeasible:
    """``prices`` are positive for the bounds that together are proven out of reach."""
    best = [_best_rate(fleet, bound) for bound in fleet.bounds]
    kinds = ["limit"] * len(fleet.limits) + [
        "budget" if b.sign > 0 else "floor" for b in fleet.budgets
    ]
    names = [f"the {kind} {bound}" for kind, bound in zip(kinds, fleet.bounds, strict=True)]
    unmet = [
        number
        for number, bound in enumerate(fleet.bounds)
        if bound.sign * (best[number] - bound.limit) > SLACK / 2 * fleet.scales[number]
    ]
    if unmet:
        conflict = unmet[:1]
        message = "; ".join(
            f"{names[n]} cannot be kept: the {'least' if fleet.bounds[n].sign > 0 else 'greatest'} "
            f"attainable rate of {fleet.bounds[n].metric}, over all sources, is {best[n]:.9g}"
            for n in unmet
        )
    else:
        conflict = [number for number, price in enumerate(prices) if price > 0]
        message = (
            f"{' and '.join(names[n] for n in conflict)} cannot be kept together, even on "
            "average, so relax one of them"
        )
    attainable = {fleet.bounds[n].metric: best[n] for n in (*range(len(best)), *unmet)}
    return Infeasible(
        message, attainable, tuple(dict.fromkeys(fleet.bounds[n].metric for n in conflict))
    )


def _best_rate(fleet: Fleet, bound: Bound) -> float:
    total = 0.0
    for kind, count in zip(fleet.kinds, fleet.counts.tolist(), strict=True):
        watch.checkpoint()
        amounts, solver = kind.mdp.metrics[bound.metric], PolicyIteration(kind.mdp, kind.discount)
        solver.minimize(bound.sign * amounts, SLACK)
        total += count * occupation_on(solver.reached(), kind.discount).rate(amounts)
    return total
