"""The command that traces the trade-off between the objective and another metric.

A price is the Lagrange multiplier of the budget or floor, and so the slope of the curve.
"""

from __future__ import annotations

from functools import partial
from pathlib import Path

import click

import aoilp
from aoilp import plots
from aoilp._runtime import watch
from aoilp._runtime.text import counted
from aoilp.cli import _report as parts
from aoilp.cli._flags import CRITERION, LIMITS, OF_ONE_MDP, command, file_flag, plot_flag
from aoilp.cli._output import Output
from aoilp.cli._request import Request
from aoilp.errors import InvalidInput, TimeLimitReached
from aoilp.io import known_metric, make_folder, write_table


@command(*CRITERION, *OF_ONE_MDP, "tolerance", *LIMITS)
@click.argument("metric", required=False, metavar="METRIC")
@click.option("--floor", is_flag=True, help="Vary a floor on METRIC instead of a budget.")
@file_flag("--out", [".csv"], "Write all corners of the curve as .csv.")
@click.option(
    "--policies", metavar="FOLDER", help="Write each corner's policy table to this folder."
)
@plot_flag
def frontier(
    request: Request,
    output: Output,
    metric: str | None,
    floor: bool,
    out: str | None,
    policies: str | None,
    plot: str | None,
) -> None:
    """Trace the exact trade-off between the objective and METRIC's rate.

    The curve is piecewise linear, and the report lists its corners. After the time limit or Ctrl-C,
    you get the curve found so far, with a proven bound on its error.
    """
    if metric is None:
        problem = request.posed()
        others = ", ".join(name for name in problem.mdp.metrics if name != problem.metric)
        raise InvalidInput(
            f"name the metric to trade against {problem.metric}: "
            + (f"one of {others}" if others else "the model has no other metric, so add one")
        )
    if policies:
        make_folder(policies)
    if any(request.scenario.solve.get(kind) for kind in ("budgets", "floors")):
        output.note("The frontier is traced without the scenario's budgets and floors.")
    metric = known_metric(metric, request.built.mdp)
    curve = aoilp.frontier(request.built, metric, floor=floor, **request.options)
    if not curve.complete:
        stop = "stopped at the time limit; raise time_limit for the exact curve"
        output.cut_short(TimeLimitReached(stop) if watch.remaining() <= 0 else KeyboardInterrupt())
    report = curve._report()
    report.tables["corners"] = report.tables["corners"].shortened("corners; --out writes them all")
    parts.show(output, request.problem_on(curve.mdp), report)

    columns = zip(*(report.data[key] for key in ("rates", "objectives", "prices")), strict=True)
    corners = [
        {"corner": number, "rate": rate, "objective": objective, "price": price}
        for number, (rate, objective, price) in enumerate(columns, 1)
    ]
    if cap_dependent := set(curve._warnings().corners):
        corners = [c | {"depends_on_cap": n in cap_dependent} for n, c in enumerate(corners)]
    if not curve.complete:  # so that nobody mistakes the file for the exact curve
        corners = [corner | {"relative_error": curve.error} for corner in corners]
    output.write(out, partial(write_table, rows=corners))
    output.write(plot, partial(_draw, curve))
    output.write(policies, partial(_write_policies, curve, output))


def _write_policies(curve: aoilp.Frontier, output: Output, folder: str) -> None:
    others, digits = set(Path(folder).glob("corner_*.csv")), len(str(len(curve.rates)))
    written = 0
    with watch.stage(lambda: f"Writing: {written:,} of {len(curve.rates):,} policies"):
        for policy in curve.policies:
            watch.checkpoint("Writing")
            path = Path(folder, f"corner_{written + 1:0{digits}}.csv")
            aoilp.write_policy(policy, path)
            others.discard(path)
            written += 1
    if others:
        output.note(
            f"{folder} also holds {counted(len(others), 'corner')} of another frontier, such as "
            f"{min(others).name}; remove them, or use a folder for each frontier."
        )


def _draw(curve: aoilp.Frontier, path: str) -> None:
    # Baselines often lie so far from the curve that it needs a panel of its own.
    axes = plots.panels(2 if curve.mdp.baselines else 1, 2, (5, 3.8))
    titles = (f"The frontier: {counted(len(curve.rates), 'corner')}", "Compared with the baselines")
    for ax, title, baselines in zip(axes, titles, (False, True), strict=False):
        plots.frontier(curve, ax, baselines=baselines).set_title(title)
    plots.save(axes[0], path)
