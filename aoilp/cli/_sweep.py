"""The command that solves over a grid."""

from __future__ import annotations

import math
from functools import partial

import click

import aoilp
from aoilp import plots
from aoilp._runtime.report import Report
from aoilp.cli._flags import SOLVE, command, plot_flag
from aoilp.cli._output import Output
from aoilp.cli._request import Request
from aoilp.errors import InvalidInput


@command(*SOLVE, limits_each_point=True)
@click.option(
    "--vary",
    multiple=True,
    metavar="NAME=VALUES",
    help="What to vary. NAME is a model parameter, discount, horizon, budget.METRIC or "
    "floor.METRIC. VALUES is a list such as 1,2,4 or a range first:last:step. Repeatable.",
)
@click.option(
    "--out",
    metavar="FILE",
    help="Save each finished point in this .csv file. If the file exists, resume from it.",
)
@plot_flag
@click.option(
    "--workers",
    type=int,
    metavar="N",
    help="The number of local worker processes.  [default: one for each core]",
)
@click.option(
    "--scheduler",
    metavar="ADDRESS",
    help="Run on the Dask cluster whose scheduler has this address.",
)
def sweep(
    request: Request,
    output: Output,
    out: str | None,
    plot: str | None,
    workers: int | None,
    scheduler: str | None,
) -> int:
    """Solve at each point of a grid of parameters, and evaluate the baselines there.

    The time limit applies to each point separately. The exit code is 1 if a point failed, or its
    optimum did not settle as the caps rose. A point that is infeasible or too large does not count.
    """
    axes = request.scenario.sweep
    count = math.prod(map(len, list(axes.values())[1:]))
    if plot and count > plots.MOST_PANELS:
        raise InvalidInput(
            f"the plot would have {count} panels, but only {plots.MOST_PANELS} fit; give the "
            "--vary with the most values first, or leave out --plot"
        )
    model = partial(request.family.factory, **request.scenario.model)
    try:
        result = aoilp.sweep(
            model, axes, out=out, workers=workers, scheduler=scheduler, **request.given
        )
    except KeyboardInterrupt:
        resumed = f"the same command resumes from {out}"
        advice = resumed if out else "use --out to keep the finished points"
        raise KeyboardInterrupt(f"interrupted; {advice}") from None
    report = result._report()
    table = report.tables["points"].shortened("points") if out else report.tables["points"]
    output.say(report.title + f"; {result.resumed:,} taken from {out}" * bool(result.resumed))
    output.show(Report(tables={"points": table}, data=report.data))
    output.wrote(out)
    output.write(plot, lambda path: plots.save(plots.sweep_panels(result)[0], path))
    has_failed = any(row["status"] == "failed" for row in result.rows)
    return int(has_failed or "unsettled" in report.data["statuses"])
