"""The command that compares the optimal policy with the baselines."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

from aoilp import reductions, solvers
from aoilp._runtime import numbers
from aoilp._runtime.report import Report, Table
from aoilp.cli import _report as parts
from aoilp.cli._flags import SOLVE, command, file_flag
from aoilp.cli._output import Output
from aoilp.cli._request import Request
from aoilp.io import write_table

if TYPE_CHECKING:
    from aoilp import Solution
    from aoilp.problems import Problem, Score


@command(*SOLVE)
@file_flag("--out", [".csv"], "Write the table as .csv.")
def compare(request: Request, output: Output, out: str | None) -> None:
    """Compare the optimal policy with the model's baselines."""
    best, problem = request.solve(), request.problem
    first = "best_capped" if best.restriction else "optimal"
    scores = parts.baseline_scores(request, output)
    notes = {name: score.cap_warning for name, score in scores.items()}
    found = {first: parts.score_data(best, True, None)}
    found |= {k: parts.score_data(s, s.meets_constraints, s.unfair) for k, s in scores.items()}

    def long_run(name: str, score: Score) -> dict[str, float]:
        if not (lasting := reductions.in_the_long_run(score)):
            return {}
        if lasting is not score and not found[name]["cap_warning"]:
            notes[name] = reductions.long_run_note(lasting)
        return lasting.rates

    for name, score in {first: solvers.score_of(best), **scores}.items():
        work = partial(long_run, name, score)
        found[name]["long_run"] = output.optional(f"The long-run rates of {name}", work) or {}

    results = found.values()
    report = Report(tables={"policies": _table(problem, best, found)}, data={"policies": found})
    if not all(result["meets_bounds"] for result in results):
        report.notes.append(
            "Baselines ignore the constraints. Only one that breaks them can beat the optimum."
        )
    if not problem.mdp.baselines:
        report.notes.append(
            "The model has no baselines; to add some, give it baselines = {name: rule}."
        )
    if (ideal := best.full_knowledge) is not None:
        report.notes.append(f"With nothing hidden, the optimum is {numbers.number(ideal)}.")
        report.data["full_knowledge"] = ideal
    parts.add_caveats(report, best)
    report.notes += [f"{name}: {note}" for name, note in notes.items() if note]
    parts.show(output, problem, report)

    warned = any(result["cap_warning"] for result in results)
    table = [
        {"policy": name, "objective": r["objective"], "meets_bounds": r["meets_bounds"]}
        | {_column(metric): rate for metric, rate in r["rates"].items()}
        | {f"long_run_{metric}": rate for metric, rate in r["long_run"].items()}
        | ({"cap_warning": r["cap_warning"]} if warned else {})
        for name, r in found.items()
    ]
    output.write(out, partial(write_table, rows=table))


def _table(problem: Problem, best: Solution, found: dict[str, dict[str, Any]]) -> Table:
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
    return Table(["", *found], rows)


def _column(metric: str) -> str:
    return f"rate_{metric}" if metric in ("policy", "objective", "meets_bounds") else metric
