"""The command that simulates a policy."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, astuple, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import click

import aoilp
from aoilp import plots, simulation
from aoilp._runtime import checks
from aoilp._runtime.report import Report, Table, attributes
from aoilp._runtime.tolerances import RATE_ROUNDING
from aoilp.cli import _report as parts
from aoilp.cli._evaluate import named_policy, policy_flag
from aoilp.cli._flags import SOLVE, command, file_flag, fraction, plot_flag, seed_flag
from aoilp.cli._output import Output
from aoilp.cli._request import Request
from aoilp.errors import SolverFailed
from aoilp.io import write_table

if TYPE_CHECKING:
    from aoilp.problems import Problem, Score


class _Run(NamedTuple):
    """A simulation, and the exact rates, which are empty if they are out of reach."""

    simulated: aoilp.Simulation
    exact: Mapping[str, float]

    def values(self, metric: str) -> dict[str, Any]:
        return asdict(self.simulated.estimates[metric]) | {"exact": self.exact.get(metric)}

    def misses(self, metric: str) -> bool:
        if (exact := self.exact.get(metric)) is None:
            return False
        estimate = self.simulated.estimates[metric]
        return max(estimate.low - exact, exact - estimate.high) > RATE_ROUNDING * abs(exact)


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
@seed_flag
@click.option(
    "--confidence",
    type=fraction,
    default=0.95,
    metavar="X",
    help="The confidence level of the intervals.  [default: 95%]",
)
@file_flag("--out", [".csv"], "Write the estimates as .csv.")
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
    settings = simulation.Settings.checked(slots, seed, confidence)  # before a long solve

    def simulated_problem() -> Problem:
        problem = request.posed()
        return replace(problem, criterion=problem.criterion.long_run or problem.criterion)

    def baseline_run(name: str) -> _Run:
        score = parts.baseline(request, simulated_problem(), name)
        exact = _exact_rates(output, score)
        if problem.per and math.isinf(exact.get(problem.per, 1)):
            raise SolverFailed(f"its rate of {problem.per} is 0, so ratios to that are undefined")
        run = simulation.simulated(score, settings)
        if run.cap_warning:
            baseline_warnings.append(f"{name}: {run.cap_warning}")
        return _Run(run, exact)

    score, best = named_policy(request, source, simulated_problem)
    problem = request.problem_on(score.problem.mdp)
    if score.unfair:
        output.note(score.unfair)
    run = simulation.simulated(score, settings)
    own = _Run(run, _exact_rates(output, score))
    others: dict[str, _Run] = {}
    baseline_warnings: list[str] = []
    for name in problem.mdp.baselines if baselines else ():
        if checks.normalised(name) == checks.normalised(source):
            continue
        if found := output.optional(f"The baseline {name}", partial(baseline_run, name)):
            others[name] = found

    report = _compared(problem, own, others)
    report.facts = {"Policy": source} | report.facts
    report.data |= {"policy": source, "interval_warnings": {}}
    if baselines:
        report.data["baselines"] = {
            name: {metric: other.values(metric) for metric in other.simulated.estimates}
            for name, other in others.items()
        }
    runs = {source: own} | others
    for name, each in runs.items():
        find = partial(getattr, each.simulated, "interval_warning")
        if warning := output.optional("The check of the intervals", find):
            report.notes.append(warning if each is own else f"{name}: {warning}")
            report.data["interval_warnings"][name] = warning
    if best:
        parts.add_caveats(report, best)
    report.cap_warning = output.optional("The effect of the caps", lambda: run.cap_warning)
    parts.show(output, problem, report)
    output.say(*baseline_warnings)
    output.write(out, partial(write_table, rows=list(_rows(runs))))
    output.write(plot, lambda path: plots.save(plots.trace(run, plots.panel(9, 3.2)), path))


def _compared(problem: Problem, own: _Run, baselines: Mapping[str, _Run]) -> Report:
    """Return the run's report with the exact rates. Its one note says if the intervals hold."""
    report, criterion, metric = own.simulated._report(), problem.criterion, problem.metric
    table = report.tables["estimates"]
    table.header = [*table.header, "Exact"]
    table.rows = [[*row, own.exact.get(row[0], "")] for row in table.rows]
    if baselines:
        rows = [
            [name, *astuple(other.simulated.estimates[metric]), other.exact.get(metric, "")]
            for name, other in baselines.items()
        ]
        report.tables["baselines"] = Table([f"Baselines' {metric}", *table.header[1:]], rows)
    report.data["long_run" if criterion.long_run else "rates"] = own.exact or None

    kind = "long-run rate" if criterion.long_run else criterion.rate_word
    missed = [name for name in own.simulated.estimates if own.misses(name)]
    missed += [name for name, other in baselines.items() if other.misses(metric)]
    verdict = f"The exact {kind} lies inside every interval." if own.exact else None
    if missed:
        chance = 100 * (1 - own.simulated.confidence)
        verdict = (
            f"The exact {kind} lies outside the interval for {', '.join(missed)}. "
            f"Sampling noise alone makes about {chance:.2g}% of intervals miss."
        )
    report.notes = [verdict]
    return report


def _exact_rates(output: Output, score: Score) -> Mapping[str, float]:
    return output.optional("The exact rates", lambda: score.rates) or {}


def _rows(runs: Mapping[str, _Run]) -> Iterator[dict[str, Any]]:
    for policy, run in runs.items():
        settings = attributes(run.simulated, "confidence", "slots", "seed")
        for metric in run.simulated.estimates:
            yield {"policy": policy, "metric": metric, **run.values(metric), **settings}
