"""The command that simulates a policy."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import click

import aoilp
from aoilp import simulation
from aoilp._runtime import checks
from aoilp._runtime.report import Check, Report, Table
from aoilp._runtime.tolerances import RATE_ROUNDING
from aoilp.cli import _report as parts
from aoilp.cli._evaluate import named_policy, policy_flag
from aoilp.cli._flags import SOLVE, command, fraction, plot_flag
from aoilp.cli._output import Output
from aoilp.cli._request import Request
from aoilp.errors import SolverFailed
from aoilp.io import ending, write_table

if TYPE_CHECKING:
    from aoilp.problems import Problem, Score

_ESTIMATE_COLUMNS = ("mean", "low", "high", "exact")
_Rows = Mapping[str, Mapping[str, Any]]


@command(*SOLVE)
@policy_flag
@click.option("--baselines", is_flag=True, help="Simulate the model's baselines too.")
@click.option(
    "--slots",
    type=float,
    default=1_000_000,
    metavar="N",
    help="The number of slots to simulate.  [default: 1000000]",
)
@click.option(
    "--seed",
    default=0,
    metavar="N",
    show_default=True,
    help="The random seed. The same seed gives the same run.",
)
@click.option(
    "--confidence",
    type=fraction,
    default=0.95,
    metavar="X",
    help="The confidence level of the intervals.  [default: 95%]",
)
@click.option("--out", metavar="FILE", help="Write the estimates as .csv.")
@plot_flag
def simulate(
    request: Request,
    output: Output,
    source: str,
    slots: int,
    seed: int,
    confidence: float,
    out: str | None,
    plot: str | None,
    baselines: bool = False,
) -> None:
    """Simulate a policy slot by slot, and compare the estimates with its exact rates."""
    if out:
        ending(out, [".csv"])
    parts.figure_path(plot)
    settings = simulation.Settings.checked(slots, seed, confidence)  # before a long solve

    def simulated_problem() -> Problem:
        problem = request.posed()
        return replace(problem, criterion=problem.criterion.long_run or problem.criterion)

    def baseline_rows(name: str) -> list[dict[str, Any]]:
        own = parts.baseline(request, simulated_problem(), name)
        rates = _exact_rates(output, own)
        if problem.per and math.isinf(rates.get(problem.per, 1)):
            raise SolverFailed(f"its rate of {problem.per} is 0, so ratios to that are undefined")
        runs[name] = simulation.simulated(own, settings)
        warnings[name] = runs[name].cap_warning
        return _rows(name, runs[name], rates)

    score, best = named_policy(request, source, simulated_problem)
    problem = request.problem_on(score.problem.mdp)
    if score.unfair:
        output.note(score.unfair)
    warnings: dict[str, str | None] = {}
    runs: dict[str, aoilp.Simulation] = {}
    run = simulation.simulated(score, settings)
    exact = _exact_rates(output, score)
    rows = _rows(source, run, exact)
    others = [
        row
        for name in problem.mdp.baselines
        if baselines and checks.normalised(name) != checks.normalised(source)
        for row in output.optional(f"The baseline {name}", partial(baseline_rows, name)) or ()
    ]

    report = run._report()
    report.facts = {"Policy": source} | report.facts
    report.data |= {"policy": source, "interval_warnings": {}}
    report.data["long_run" if problem.criterion.long_run else "rates"] = exact or None
    if baselines:
        found = report.data["baselines"] = {}
        for row in others:
            estimate = {key: row[key] for key in _ESTIMATE_COLUMNS}
            found.setdefault(row["policy"], {})[row["metric"]] = estimate
    compared = {row["policy"]: row for row in others if row["metric"] == problem.metric}
    _add_exact(report, problem, {row["metric"]: row for row in rows}, compared, confidence)

    def interval_note(name: str, each: aoilp.Simulation) -> Report:
        if not (warning := each.interval_warning):
            return Report()
        report.data["interval_warnings"][name] = warning
        return Report(notes=[warning if each is run else f"{name}: {warning}"])

    for name, each in ({source: run} | runs).items():
        report.notes.append(Check("The check of the intervals", partial(interval_note, name, each)))
    if best:
        parts.add_caveats(report, best)
    report.cap_warning = output.optional("The effect of the caps", lambda: run.cap_warning)
    parts.show(output, problem, report)
    output.say(*(f"{name}: {warning}" for name, warning in warnings.items() if warning))
    output.write(out, partial(write_table, rows=rows + others))
    output.write(plot, partial(_draw, run))


def _add_exact(
    report: Report, problem: Problem, own: _Rows, baselines: _Rows, confidence: float
) -> None:
    """Put the exact rates beside the estimates, and say whether the intervals contain them."""
    unit, *titles = [*report.tables["estimates"].header, "Exact"]
    report.tables["estimates"] = Table([unit, *titles], _cells(own))
    if baselines:
        header = [f"Baselines' {problem.metric}", *titles]
        report.tables["baselines"] = Table(header, _cells(baselines))
    kind = "long-run rate" if problem.criterion.long_run else problem.criterion.rate_word
    verdict = None
    if missed := [name for name, row in [*own.items(), *baselines.items()] if _misses(row)]:
        verdict = (
            f"The exact {kind} lies outside the interval for {', '.join(missed)}. "
            f"Sampling noise alone makes about {100 * (1 - confidence):.2g}% of intervals miss."
        )
    elif any(row["exact"] is not None for row in own.values()):
        verdict = f"The exact {kind} lies inside every interval."
    report.notes = [verdict]


def _exact_rates(output: Output, score: Score) -> Mapping[str, float]:
    return output.optional("The exact rates", lambda: score.rates) or {}


def _rows(policy: str, run: aoilp.Simulation, exact: Mapping[str, float]) -> list[dict[str, Any]]:
    settings = {"confidence": run.confidence, "slots": run.slots, "seed": run.seed}
    return [
        {"policy": policy, "metric": name, **asdict(estimate), "exact": exact.get(name), **settings}
        for name, estimate in run.estimates.items()
    ]


def _cells(rows: _Rows) -> list[list[Any]]:
    return [
        [name, *("" if row[key] is None else row[key] for key in _ESTIMATE_COLUMNS)]
        for name, row in rows.items()
    ]


def _misses(row: Mapping[str, Any]) -> bool:
    if (exact := row["exact"]) is None:
        return False
    return max(row["low"] - exact, exact - row["high"]) > RATE_ROUNDING * abs(exact)


def _draw(run: aoilp.Simulation, path: str) -> None:
    from aoilp import plots

    plots.save(plots.trace(run, plots.panels(1, size=(9, 3.2))[0]), path)


COMMANDS = (simulate,)
