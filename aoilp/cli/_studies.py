"""The commands made of many solves: frontier, sweep and reproduce."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import click

import aoilp
from aoilp._runtime.text import counted
from aoilp.cli import _report as report
from aoilp.cli._flags import CRITERION, LIMITS, METHOD, PROBLEM, command
from aoilp.cli._output import Output
from aoilp.cli._request import FIGURES, Request
from aoilp.cli._solving import plot_flag
from aoilp.errors import InvalidInput, SolverFailed
from aoilp.io import ending, known_metric, make_folder, write_table, writing_text

_SCREEN_ROWS = 13


@command(*CRITERION, "tolerance", *LIMITS)
@click.argument("metric")
@click.option("--floor", is_flag=True, help="Vary a floor on METRIC, not a budget.")
@click.option("--out", metavar="FILE", help="Write every corner as .csv.")
@click.option("--policies", metavar="FOLDER", help="Write each corner's policy table there.")
@plot_flag
def frontier(
    request: Request,
    output: Output,
    metric: str,
    floor: bool,
    out: str | None,
    policies: str | None,
    plot: str | None,
) -> None:
    """Trace the exact trade-off against METRIC's rate."""
    if out:
        ending(out, [".csv"])
    report.figure_path(plot)
    folder = make_folder(policies) if policies else None
    if any(request.scenario.solve.get(kind) for kind in ("budgets", "floors")):
        output.note("The frontier is traced without the scenario's budgets and floors.")
    with request.limited():
        metric = known_metric(metric, request.mdp)
        curve = aoilp.frontier(request.mdp, metric, floor=floor, **request.options)
    rates, objectives, prices = (
        curve.rates.tolist(),
        curve.objectives.tolist(),
        curve.prices.tolist(),
    )
    prices = [0.0, *prices] if floor else [*prices, 0.0]
    corners = list(zip(range(1, len(rates) + 1), rates, objectives, prices, strict=True))
    report.introduce(
        output, request.problem, Against=f"a {'floor' if floor else 'budget'} on {metric}"
    )
    output.data |= {"against": metric, "rates": rates, "objectives": objectives, "prices": prices}
    rows = (
        [n, f"{rate:.7g}", report.number(value), price]
        for n, rate, value, price in _spread(corners)
    )
    output.table(["Corner", f"Rate of {metric}", "Objective", "Price of relaxing"], rows, text=())
    if len(corners) > _SCREEN_ROWS:
        output.say(f"These are {_SCREEN_ROWS} of {len(corners):,} corners; --out writes them all.")
    report.warn_if_restricted(output, request.problem)
    if out:
        write_table(
            out,
            [dict(zip(("corner", "rate", "objective", "price"), c, strict=True)) for c in corners],
        )
    if folder:
        _write_corners(curve, folder, output)
    if plot:
        _draw_frontier(curve, plot)
    output.wrote(out, policies, plot)


def _spread(rows: list[Any]) -> list[Any]:
    """Return rows from first to last that fit on a screen."""
    places = {round(k * (len(rows) - 1) / (_SCREEN_ROWS - 1)) for k in range(_SCREEN_ROWS)}
    return [rows[place] for place in sorted(places)]


def _write_corners(curve: aoilp.Frontier, folder: Path, output: Output) -> None:
    others, digits = set(folder.glob("corner_*.csv")), len(str(len(curve.rates)))
    for number, policy in enumerate(curve.policies, 1):
        path = folder / f"corner_{number:0{digits}}.csv"
        aoilp.write_policy(policy, path)
        others.discard(path)
    if others:
        output.note(
            f"{folder} also holds {counted(len(others), 'corner')} of another frontier, such as "
            f"{min(others).name}; remove them, or use a folder for each frontier."
        )


def _draw_frontier(curve: aoilp.Frontier, path: str) -> None:
    from aoilp.plots import panels, save

    # Baselines often lie so far off that the curve needs a panel of its own.
    axes = panels(2 if curve.mdp.baselines else 1, 2, (5, 3.8))
    for ax, baselines in zip(axes, (False, True), strict=False):
        aoilp.plots.frontier(curve, ax, baselines=baselines)
        ax.set_title(
            "Beside the baselines"
            if baselines
            else f"The frontier: {counted(len(curve.rates), 'corner')}"
        )
    save(axes[0], path)


@command(*PROBLEM, *METHOD, *LIMITS)
@click.option(
    "--vary",
    multiple=True,
    metavar="NAME=VALUES",
    help="A parameter, discount, budget.METRIC or floor.METRIC, with a list 1,2,4 or a range "
    "first:last:step. Repeatable.",
)
@click.option(
    "--out", metavar="FILE", help="Save each point in this .csv as it ends, and resume from it."
)
@plot_flag
@click.option(
    "--workers", type=int, metavar="N", help="Local processes.  [default: one for each core]"
)
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
def sweep(
    request: Request,
    output: Output,
    out: str | None,
    plot: str | None,
    workers: int | None,
    scheduler: str | None,
) -> int:
    """Solve over a grid, for the optimal policy and the baselines.

    The exit code is 1 if a point failed; an infeasible or too large point is no failure.
    """
    axes = request.scenario.sweep
    report.figure_path(plot)
    if plot:
        from aoilp.plots import MOST_PANELS, save, sweep_panels

        if (count := math.prod(map(len, list(axes.values())[1:]))) > MOST_PANELS:
            raise InvalidInput(
                f"the plot would have {count} panels, and {MOST_PANELS} fit; put the longest axis "
                "first, or leave out --plot"
            )
    model = partial(request.family.factory, **request.scenario.model)
    result = aoilp.sweep(
        model, axes, out=out, workers=workers, scheduler=scheduler, **request.given
    )
    statuses = Counter(row["status"] for row in result.rows if row["policy"] == "optimal")
    output.data |= {
        "axes": result.axes,
        "resumed": result.resumed,
        "statuses": statuses,
        "rows": result.rows,
    }
    output.say(f"{result!r}" + f"; {result.resumed:,} taken from {out}" * bool(result.resumed))
    _sweep_table(output, result, shortened=bool(out))
    if plot:
        save(sweep_panels(result)[0], plot)
    output.wrote(out, plot)
    return int(any(row["status"] == "failed" for row in result.rows))


def _sweep_table(output: Output, result: aoilp.Sweep, shortened: bool) -> None:
    policies = list(dict.fromkeys(row["policy"] for row in result.rows))
    points: dict[int, dict[str, Any]] = {}
    notes = {}
    for row in result.rows:
        shown = row["status"] if row["objective"] is None else f"{row['objective']:.7g}"
        sign = {"upper_bound": "<= ", "lower_bound": ">= "}.get(row["status"], "")
        mark = "*" if row.get("meets_bounds") is False else ""
        points.setdefault(row["point"], {name: row[name] for name in result.axes})
        points[row["point"]][f"policy {row['policy']}"] = f"{mark}{sign}{shown}"
        if mark:
            notes["*"] = "* This policy breaks a bound."
        if row.get("note"):
            notes.setdefault(row["status"], f"The first {row['status']} point: {row['note']}")
    columns = [*result.axes, *(f"policy {name}" for name in policies)]
    rows = [[point.get(name, "") for name in columns] for point in points.values()]
    output.table([*result.axes, *policies], _spread(rows) if shortened else rows, text=())
    if shortened and len(rows) > _SCREEN_ROWS:
        output.say(f"These are {_SCREEN_ROWS} of {len(rows):,} points.")
    for note in notes.values():
        output.say(note)


@command(*METHOD, *LIMITS, takes_model=False)
@click.option("--out", default="paper", show_default=True, metavar="FOLDER", help="Where to write.")
@click.option(
    "--format",
    "kind",
    type=click.Choice([e[1:] for e in FIGURES]),
    default="png",
    show_default=True,
    help="Of the figures.",
)
def reproduce(request: Request, output: Output, out: str, kind: str) -> None:
    """Regenerate the paper's figures and data, and check its claims."""
    from aoilp.paper import SCOPE, Experiments, as_markdown, judge

    scenario, folder = request.scenario, make_folder(out)
    if scenario.model or scenario.sweep or any(scenario.solve.get(key) for key in PROBLEM):
        output.note(
            "The paper fixes the model and the problem; the scenario gives only the method."
        )
    with request.limited():
        experiments = Experiments.run(request.given)
    for row in (row for result in experiments.tables.values() for row in result.rows):
        if row["status"] != "ok":
            raise SolverFailed(row["note"])
    claims = judge(experiments)
    experiments.write_data(folder)
    experiments.write_figures(folder, f".{kind}")
    with writing_text(folder / "report.md") as file:
        file.write(as_markdown(claims))
    output.data |= {"out": out, "scope": SCOPE, "claims": list(map(asdict, claims))}
    output.say(SCOPE)
    output.table(["Verdict", "Claim"], ([c.verdict, c.claim] for c in claims), text=(0, 1))
    output.say()
    output.say(
        f"The figures and the data are in {out}, and the evidence in {Path(out, 'report.md')}"
    )


COMMANDS = (frontier, sweep, reproduce)
