"""Line plots: a frontier, a sweep, and a simulated run."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from aoilp._runtime import checks
from aoilp.chains import evaluate
from aoilp.errors import InvalidInput
from aoilp.mdp import origin_of
from aoilp.plots._style import axes_or_new, literal, panels, series

if TYPE_CHECKING:
    from aoilp.simulation import Simulation
    from aoilp.solvers import Frontier
    from aoilp.studies import Sweep

MOST_PANELS = 24


def frontier(curve: Frontier, ax: Axes | None = None, *, baselines: bool = True) -> Axes:
    """Draw the objective against the rate, with the corners and the baselines marked."""
    ax, mdp, average = axes_or_new(ax), curve.mdp, curve.discount is None
    name = f"best under {origin_of(mdp).restriction}" if origin_of(mdp).restriction else "optimal"
    ax.plot(curve.rates, curve.objectives, **{**series(0), "markersize": 3}, label=name)
    for number, name in enumerate(mdp.baselines if baselines else (), 1):
        result = evaluate(
            mdp, mdp.baselines[name], curve.discount, average=average, metric=curve.objective_metric
        )
        style = {**series(number), "linestyle": "none", "markersize": 8, "markeredgewidth": 1.5}
        ax.plot(result.rates[curve.metric], result.objective, **style, label=literal(name))
    ax.set_xlabel(literal(f"{'Long-run' if average else 'Discounted'} rate of {curve.metric}"))
    ax.set_ylabel(_objective_label(curve.objective_metric, average))
    ax.locator_params(axis="x", nbins=6)
    ax.legend()
    return ax


def sweep(
    result: Sweep,
    ax: Axes | None = None,
    *,
    x: str | None = None,
    y: str = "objective",
    where: Mapping[str, Any] | None = None,
) -> Axes:
    """Draw the column ``y`` against the axis ``x`` (by default the first), a line for each policy.

    ``where`` fixes other axes, as in ``{"p_success": 0.8}``; those left free multiply the lines.
    """
    x = checks.one_of("axis", x or next(iter(result.axes)), result.axes)
    checks.one_of("column", y, result.rows[0])
    fixed = {checks.one_of("column", k, result.rows[0]): v for k, v in (where or {}).items()}
    free = [name for name in result.axes if name != x and name not in fixed]
    lines: dict[str, list[Mapping[str, Any]]] = {}
    for row in result.rows:
        if all(row[name] == value for name, value in fixed.items()):
            name = ", ".join([row["policy"], *(f"{other} {row[other]}" for other in free)])
            lines.setdefault(name, []).append(row)
    if not lines:
        raise InvalidInput(f"no row of the sweep has {fixed}; choose among the values of its axes")

    ax = axes_or_new(ax)
    is_numeric = all(isinstance(value, Real) for value in result.axes[x])
    for number, (name, rows) in enumerate(lines.items()):
        rows = sorted(rows, key=lambda row: row[x]) if is_numeric else rows
        if any(row["status"].endswith("_bound") for row in rows):
            name = name.replace("optimal", "best with capped updates", 1)
        across = [row[x] if is_numeric else literal(row[x]) for row in rows]
        up = [math.nan if row[y] is None else row[y] for row in rows]
        ax.plot(across, up, **series(number), label=literal(name))
    if all(type(value) is int for value in result.axes[x]):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    objective = _objective_label(result.objective_metric, "discount" not in result.rows[0])
    ax.set_xlabel(literal(x))
    ax.set_ylabel(objective if y == "objective" else literal(y))
    ax.set_title(literal(", ".join(f"{name} = {value}" for name, value in fixed.items())))
    ax.legend()
    return ax


def sweep_panels(result: Sweep, y: str = "objective") -> list[Axes]:
    """Draw against the first axis, in a panel for each combination of the others."""
    others = list(result.axes)[1:]
    combinations = list(itertools.product(*(result.axes[name] for name in others)))
    count = len(combinations)
    columns = math.ceil(math.sqrt(count))
    every = panels(count, columns, (6, 4) if count == 1 else (4.4, 3.2), sharey=True)
    for ax, chosen in zip(every, combinations, strict=True):
        sweep(result, ax, y=y, where=dict(zip(others, chosen, strict=True)))
        if count > 1 and (legend := ax.get_legend()):
            legend.remove()
        if every.index(ax) % columns:
            ax.set_ylabel("")
    if count > 1:
        entries = every[0].get_legend_handles_labels()
        every[0].figure.legend(*entries, loc="outside upper center", ncols=4)
    return every


def trace(run: Simulation, ax: Axes | None = None, *, metric: str = "age") -> Axes:
    """Draw a metric over the first slots, marking new updates and uses of the expensive channel."""
    amounts = run.trace[checks.one_of("metric", metric, run.trace)]
    ax, slots = axes_or_new(ax), np.arange(1, len(amounts) + 1)
    ax.step(slots, amounts, where="mid", color="black", linewidth=1)
    marks = {"sampling": ("update sampled", 1), "expensive": ("expensive channel", 2)}
    for event, (name, number) in marks.items():
        if (when := run.trace[event] > 0).any():
            style = {**series(number), "linestyle": "none", "markersize": 5}
            ax.plot(slots[when], amounts[when], **style, label=name)
    ax.set(
        xlabel="Slot",
        ylabel="Age at the end of the slot" if metric == "age" else metric.capitalize(),
    )
    ax.set_ylim(0, 1.25 * amounts.max() or 1)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="upper right", ncols=2)
    return ax


def _objective_label(metric: str, average: bool) -> str:
    return literal(f"{'Long-run mean' if average else 'Discounted'} {metric}")
