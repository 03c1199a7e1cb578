"""Line plots: a frontier, a sweep, and a simulated run."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from aoilp._runtime import checks
from aoilp.errors import AoilpError, InvalidInput, TimeLimitReached
from aoilp.mdp import origin_of
from aoilp.plots._style import (
    MOST_MARKERS,
    axes_or_new,
    finished,
    literal,
    mark_cap_warnings,
    panels,
    series,
)
from aoilp.problems import problem_of
from aoilp.reductions import Baseline, score, with_open_caps

if TYPE_CHECKING:
    from aoilp.simulation import Simulation
    from aoilp.solvers import Frontier

MOST_PANELS = 24
# If the values span more than this factor, a linear axis shows all but the greatest as 0.
_WIDEST_LINEAR_RATIO = 100
_FADED = 0.3
_MISSING = {
    "infeasible": "no policy meets the constraints",
    "too_large": "too large to solve",
    "unsettled": "the optimum does not settle",
}

Row = Mapping[str, Any]


class SweepTable(Protocol):
    """What a figure needs of a `Sweep`."""

    @property
    def axes(self) -> Mapping[str, Sequence[Any]]: ...
    @property
    def rows(self) -> Sequence[Row]: ...
    @property
    def objective_name(self) -> str: ...


def frontier(curve: Frontier, ax: Axes | None = None, *, baselines: bool = True) -> Axes:
    """Draw the objective against the rate. Mark the baselines, and the corners if they are few."""
    ax, criterion = axes_or_new(ax), problem_of(curve).criterion
    restriction = origin_of(curve.mdp).restriction
    name, style = f"best under {restriction}" if restriction else "optimal", series(0)
    if not curve.complete:
        name, style["linestyle"] = f"unfinished: up to {100 * curve.error:.2g}% from {name}", "--"
    style |= {"markersize": 3} if len(curve.rates) <= MOST_MARKERS else {"marker": ""}
    ax.plot(curve.rates, curve.objectives, **style, label=literal(name))
    flagged = list(curve._warnings().corners)
    mark_cap_warnings(ax, curve.rates[flagged], curve.objectives[flagged])
    for number, name in enumerate(curve.mdp.baselines if baselines else (), 1):
        _mark_baseline(ax, curve, name, number)
    rate = f"{criterion.rate_title} of {curve.metric}"
    ax.set_xlabel(literal(f"{curve.metric} per {curve.per}" if curve.per else rate))
    ax.set_ylabel(_objective_label(criterion.objective_text(curve.objective_metric)))
    ax.locator_params(axis="x", nbins=6)
    _fit_scale([ax])
    ax.legend()
    return finished(ax)


def _mark_baseline(ax: Axes, curve: Frontier, name: str, number: int) -> None:
    style = {**series(number), "linestyle": "none", "markersize": 8, "markeredgewidth": 1.5}
    problem = with_open_caps(problem_of(curve), origin_of(curve.mdp).blueprint.value)
    try:
        found = score(problem, Baseline(name))
        ax.plot(found.rates[curve.metric], found.objective, **style, label=literal(name))
        if found.cap_warning:
            mark_cap_warnings(ax, [found.rates[curve.metric]], [found.objective])
    except TimeLimitReached:
        raise
    except AoilpError:
        ax.plot([], [], **style, label=literal(f"{name} (has no value to draw)"))


def sweep(
    result: SweepTable,
    ax: Axes | None = None,
    *,
    x: str | None = None,
    y: str = "objective",
    where: Mapping[str, Any] | None = None,
) -> Axes:
    """Draw the column ``y`` against the axis ``x`` (by default the first), a line for each policy.

    ``where`` fixes other axes, as in ``{"p_success": 0.8}``; each combination of the free axes
    gets lines of its own. A baseline is faded where it breaks a constraint, a ring marks a value
    that a cap may change, and a band marks a point that has no optimum.
    """
    ax = _sweep_lines(result, ax, x, y, where or {})
    if y == "objective":
        _fit_scale([ax])
    ax.legend()
    return finished(ax)


def sweep_panels(result: SweepTable, y: str = "objective") -> list[Axes]:
    """Draw against the first axis, in a panel for each combination of the others."""
    others = list(result.axes)[1:]
    combinations = list(itertools.product(*(result.axes[name] for name in others)))
    count = len(combinations)
    if count == 1:
        where = dict(zip(others, combinations[0], strict=True))
        return [sweep(result, panels(1)[0], y=y, where=where)]
    columns = math.ceil(math.sqrt(count))
    every = panels(count, columns, (4.4, 3.4), sharey=True)
    entries: dict[str, Any] = {}
    for number, (ax, chosen) in enumerate(zip(every, combinations, strict=True)):
        _sweep_lines(result, ax, None, y, dict(zip(others, chosen, strict=True)))
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
        if number % columns:
            ax.set_ylabel("")
    if y == "objective":
        _fit_scale(every)
    legend_columns = 4 if max(map(len, entries)) < 20 else 3
    every[0].figure.legend(
        [*entries.values()], [*entries], loc="outside upper center", ncols=legend_columns
    )
    return list(map(finished, every))


def _sweep_lines(
    result: SweepTable, ax: Axes | None, x: str | None, y: str, where: Mapping[str, Any]
) -> Axes:
    first = result.rows[0]
    x = checks.one_of("axis", x or next(iter(result.axes)), result.axes)
    checks.one_of("column", y, first)
    fixed = {checks.one_of("column", name, first): value for name, value in where.items()}
    free = [name for name in result.axes if name != x and name not in fixed]
    lines: dict[str, list[Row]] = {}
    for row in result.rows:  # all of them, so that a policy has one style in every panel
        name = ", ".join([row["policy"], *(f"{other} {row[other]}" for other in free)])
        rows = lines.setdefault(name, [])
        rows += [row] * all(row[name] == value for name, value in fixed.items())
    if not any(lines.values()):
        raise InvalidInput(f"no row of the sweep has {fixed}; choose among the values of its axes")

    ax = axes_or_new(ax)
    is_numeric = all(isinstance(v, Real) and not isinstance(v, bool) for v in result.axes[x])
    missing: dict[Any, str] = {}
    for number, (name, rows) in enumerate(lines.items()):
        rows = sorted(rows, key=lambda row: row[x]) if is_numeric else rows
        xs = [row[x] if is_numeric else literal(row[x]) for row in rows]
        if rows:
            _policy_line(ax, name, series(number), xs, rows, y)
        for place, row in zip(xs, rows, strict=True):
            if row["policy"] == "optimal" and row["objective"] is None and not free:
                missing[place] = _MISSING.get(row["status"], "the solve failed")
    named = set()
    for place, reason in missing.items():
        label = None if reason in named else reason
        ax.axvline(place, color="0.85", linewidth=7, zorder=0.8, label=label)
        named.add(reason)
    if all(type(value) is int for value in result.axes[x]):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    objective = _objective_label(result.objective_name)
    ax.set_xlabel(literal(x))
    ax.set_ylabel(objective if y == "objective" else literal(y))
    settings = [f"{name} = {value}" for name, value in fixed.items()]
    ax.set_title(literal((", " if len(", ".join(settings)) <= 40 else "\n").join(settings)))
    return ax


def _policy_line(
    ax: Axes, name: str, style: dict[str, Any], xs: list[Any], rows: list[Row], y: str
) -> None:
    """Draw one policy. It is faded where it breaks a constraint, as it may beat the optimum."""
    if any(row["status"].endswith("_bound") for row in rows):
        name = name.replace("optimal", "best in the restricted model", 1)
    if any(row["status"] == "sees_hidden_state" for row in rows):
        name += " (sees the hidden state)"
    if all(row["status"] == "unsettled" for row in rows):
        name += " (does not settle)"
    ys = [math.nan if row[y] is None else row[y] for row in rows]
    breaks = [row.get("meets_bounds") is False for row in rows]
    if not all(breaks):
        feasible = [math.nan if broken else value for value, broken in zip(ys, breaks, strict=True)]
        ax.plot(xs, feasible, **style, label=literal(name))
    if any(breaks):
        label = literal(f"{name} (breaks a constraint)")
        ax.plot(xs, ys, **style, alpha=_FADED, markevery=breaks, label=label)
    notes = ("note",) if y == "objective" else ("note", "rates_note")
    flagged = [n for n, row in enumerate(rows) if row[y] is not None and any(map(row.get, notes))]
    mark_cap_warnings(ax, [xs[n] for n in flagged], [ys[n] for n in flagged])


def trace(run: Simulation, ax: Axes | None = None, *, metric: str = "age") -> Axes:
    """Draw a metric or a field of the state over the first slots, with the events marked.

    If the model has no age, its cost is drawn by default, or else its first metric.
    """
    columns = {**run.fields, **run.trace}
    if metric == "age" and metric not in columns:
        metric = "cost" if "cost" in run.trace else next(iter(run.trace))
    amounts = np.asarray(columns[checks.one_of("metric", metric, columns)], dtype=float)
    ax, slots = axes_or_new(ax), np.arange(1, len(amounts) + 1)
    ax.step(slots, amounts, where="mid", color="black", linewidth=1)
    for number, (event, name) in enumerate((run.events or _events(run, metric)).items(), 1):
        if (when := run.trace[event] > 0).any():
            style = {**series(number), "linestyle": "none", "markersize": 5}
            ax.plot(slots[when], amounts[when], **style, label=literal(name))
    moment = "in the slot" if metric in run.trace else "at the start of the slot"
    ax.set(xlabel="Slot", ylabel=literal(f"{metric} {moment}"))
    lowest = min(amounts.min(), 0)
    ax.set_ylim(1.05 * lowest, lowest + (1.25 * (amounts.max() - lowest) or 1))
    if np.array_equal(amounts, np.round(amounts)):
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="upper right", ncols=3)
    return finished(ax)


def _events(run: Simulation, drawn: str) -> dict[str, str]:
    """Guess the events of a model that names none: the first metrics that are only 0 or 1."""
    events = [
        name
        for name, amounts in run.trace.items()
        if name != drawn and np.allclose(amounts[amounts != 0], 1) and not amounts.all()
    ]
    return {name: name for name in events[:2]}


def _fit_scale(every: Sequence[Axes]) -> None:
    heights = np.concatenate(
        [
            np.asarray(line.get_ydata(), dtype=float)
            for ax in every
            for line in ax.lines
            if line.get_transform() is ax.transData
        ]
    )
    heights = heights[np.isfinite(heights)]
    if len(heights) and 0 < heights.min() < heights.max() / _WIDEST_LINEAR_RATIO:
        every[0].set_yscale("log")


def _objective_label(text: str) -> str:
    return literal(text[0].upper() + text[1:])
