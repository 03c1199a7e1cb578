"""The command that compares the optimal policy with the baselines."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import click

from aoilp import reductions, solvers
from aoilp.cli import _numbers as numbers, _report as report
from aoilp.cli._flags import SOLVE, command
from aoilp.cli._output import Output
from aoilp.cli._request import Request
from aoilp.io import ending, write_table

if TYPE_CHECKING:
    from aoilp.problems import Score


@command(*SOLVE)
@click.option("--out", metavar="FILE", help="Write the table as .csv.")
def compare(request: Request, output: Output, out: str | None) -> None:
    """Compare the optimal policy with the model's baselines."""
    if out:
        ending(out, [".csv"])
    best, problem = request.solve(), request.problem
    first = report.best_name(best.mdp)
    scores = report.baseline_scores(request, output)
    notes = {name: score.cap_warning for name, score in scores.items()}
    found = {first: report.score_data(best, True, None)}
    found |= {k: report.score_data(s, s.meets_constraints, s.unfair) for k, s in scores.items()}

    def long_run(name: str, score: Score) -> dict[str, float]:
        if not (lasting := reductions.in_the_long_run(score)):
            return {}
        if lasting is not score and not found[name]["cap_warning"]:
            notes[name] = reductions.long_run_note(lasting)
        return lasting.rates

    for name, score in {first: solvers.score_of(best), **scores}.items():
        work = partial(long_run, name, score)
        found[name]["long_run"] = output.optional(f"The long-run rates of {name}", work) or {}
    report.introduce(output, problem)
    output.data["policies"] = found

    results, sign = found.values(), problem.sign
    losses = [numbers.difference(sign * r["objective"], sign * best.objective) for r in results]
    rows: list[list[Any]] = [
        ["Objective", *(numbers.number(result["objective"]) for result in results)],
        ["Worse by", "", *losses[1:]],
    ]
    if problem.constraints:
        rows.append(["Meets constraints", *("yes" if r["meets_bounds"] else "no" for r in results)])
    shown, title = "long_run", f"Long run, per {problem.per or 'slot'}:"
    if not problem.criterion.long_run:
        shown, title = "rates", f"{problem.criterion.unit_title}:"
    rows.append([title])
    rows += [[f"  {name}", *(r[shown].get(name, "") for r in results)] for name in best.rates]
    output.table(["", *found], rows)
    if not all(result["meets_bounds"] for result in results):
        output.say(
            "Baselines ignore the constraints. Only one that breaks them can beat the optimum."
        )
    if not problem.mdp.baselines:
        output.say("The model has no baselines; to add some, give it baselines = {name: rule}.")
    if best.full_knowledge is not None:
        output.data["full_knowledge"] = best.full_knowledge
        output.say(f"With nothing hidden, the optimum is {numbers.number(best.full_knowledge)}.")
    report.warn_if_restricted(output, problem)
    report.caps(output, best)
    for name, note in notes.items():
        report.cap_warning(output, note, about=name)
    warned = any(result["cap_warning"] for result in results)
    table = [
        {"policy": name, "objective": r["objective"], "meets_bounds": r["meets_bounds"]}
        | {_column(metric): rate for metric, rate in r["rates"].items()}
        | {f"long_run_{metric}": rate for metric, rate in r["long_run"].items()}
        | ({"cap_warning": r["cap_warning"]} if warned else {})
        for name, r in found.items()
    ]
    output.write(out, partial(write_table, rows=table))


def _column(metric: str) -> str:
    return f"rate_{metric}" if metric in ("policy", "objective", "meets_bounds") else metric


COMMANDS = (compare,)
