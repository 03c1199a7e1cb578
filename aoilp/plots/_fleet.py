"""What a fleet's schedule achieves, beside its bound and the baselines."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from aoilp._runtime.text import counted
from aoilp.errors import InvalidInput
from aoilp.plots._style import axes_or_new, finished, literal, mark_cap_warnings, series

if TYPE_CHECKING:
    from aoilp.fleets import Plan
    from aoilp.simulation import Estimate

# Values that span more than this factor get a logarithmic axis.
_WIDE_SPAN = 30


def schedule(plan: "Plan", ax: Axes | None = None) -> Axes:
    """Draw the objectives of a plan and its baselines, with their intervals, and the bound."""
    _require_plans([plan], "schedule draws a Plan, as aoilp.schedule returns")
    ax = axes_or_new(ax)
    results = _results(plan)
    ax.axvline(plan.bound, color="0.4", linewidth=1.3, linestyle="--", label="bound (proven)")
    for place, value in enumerate(results.values()):
        style = {**series(place), "linestyle": "none", "markersize": 6}
        ax.errorbar(value.mean, place, xerr=_margins([value], [1]), capsize=3, **style)
    if plan.cap_warning:
        mark_cap_warnings(ax, [plan.estimate.mean], [0])
    names = [_words(name) for name in results]
    names[0] += "" if plan.slots else " (exact)"
    ax.set_yticks(range(len(names)), names)
    ax.set_ylim(len(names) - 0.5, -0.5)
    if _is_wide([plan.bound, *(value.mean for value in results.values())]):
        ax.set_xscale("log")
    ax.set_xlabel(f"{_objective(plan)}, over all sources")
    ax.set_title(f"{counted(len(plan.mdps), 'source')}, with 95% intervals of the simulations")
    ax.legend()
    return finished(ax)


def fleet(plans: Iterable["Plan"], ax: Axes | None = None) -> Axes:
    """Draw the bound, the schedule and the baselines, per source, against the number of sources."""
    given = list(plans) if isinstance(plans, Iterable) else []
    _require_plans(given, "fleet draws a list of Plans, one for each number of sources")
    if len({(plan.metric, plan.maximized, plan.discount) for plan in given}) > 1:
        raise InvalidInput(
            "the plans differ in their objective or criterion; draw them in separate figures"
        )
    ax = axes_or_new(ax)
    given.sort(key=lambda plan: len(plan.mdps))
    sizes = [len(plan.mdps) for plan in given]
    drawn = [plan.bound / size for plan, size in zip(given, sizes, strict=True)]
    ax.plot(sizes, drawn, color="0.6", linewidth=3, label="bound (proven)")
    for place, name in enumerate(dict.fromkeys(n for plan in given for n in _results(plan))):
        having = [plan for plan in given if name in _results(plan)]
        counts, found = [len(p.mdps) for p in having], [_results(p)[name] for p in having]
        means = [value.mean / count for value, count in zip(found, counts, strict=True)]
        ax.errorbar(counts, means, _margins(found, counts), label=_words(name), **series(place))
        drawn = drawn + means
    doubtful = [plan for plan in given if plan.cap_warning]
    counts = [len(plan.mdps) for plan in doubtful]
    mark_cap_warnings(ax, counts, [plan.estimate.mean / len(plan.mdps) for plan in doubtful])
    if _is_wide(sizes):
        ax.set_xscale("log")
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if _is_wide(drawn):
        ax.set_yscale("log")
    ax.set(xlabel="number of sources", ylabel=f"{_objective(given[0])}, per source")
    ax.legend()
    return finished(ax)


def _require_plans(plans: Sequence[object], usage: str) -> None:
    from aoilp.fleets import Plan

    if not plans or not all(isinstance(plan, Plan) for plan in plans):
        raise InvalidInput(usage)


def _results(plan: "Plan") -> dict[str, "Estimate"]:
    return {"schedule": plan.estimate, **plan.baselines}


def _margins(values: Sequence["Estimate"], divisors: Sequence[int]) -> list[list[float]]:
    pairs = list(zip(values, divisors, strict=True))
    return [[(v.mean - v.low) / d for v, d in pairs], [(v.high - v.mean) / d for v, d in pairs]]


def _is_wide(values: Sequence[float]) -> bool:
    return 0 < _WIDE_SPAN * min(values) < max(values)


def _words(name: str) -> str:
    return name.replace("_", " ")


def _objective(plan: "Plan") -> str:
    return f"{'mean' if plan.discount is None else 'discounted'} {literal(plan.metric)}"
