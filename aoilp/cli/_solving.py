"""The commands about one problem beside solve: compare, verify and export."""

from dataclasses import asdict
from functools import partial
from typing import Any

import click

from aoilp._runtime import checks
from aoilp.cli import _numbers as numbers, _report as report
from aoilp.cli._flags import LIMITS, PROBLEM, SOLVE, command, plot_flag as plot_flag
from aoilp.cli._output import Output
from aoilp.cli._request import Request
from aoilp.io import ending, write_table


@command(*SOLVE)
@click.option("--out", metavar="FILE", help="Write the table as .csv.")
def compare(request: Request, output: Output, out: str | None) -> None:
    """Set the optimal policy beside the baselines."""
    if out:
        ending(out, [".csv"])
    best, problem = request.solve(), request.problem
    from aoilp.studies import Score, long_run_rates

    def long_run(name: str) -> dict[str, float]:
        return long_run_rates(best.mdp.baselines[name] if name != first else best.policy)

    first = report.best_name(best.mdp)
    scores = {first: Score(best.objective, dict(best.rates), meets_bounds=True)}
    scores |= report.baseline_scores(request, output, problem)
    found: dict[str, dict[str, Any]] = {name: asdict(score) for name, score in scores.items()}
    for name, result in found.items():
        result["long_run"] = (
            output.optional(f"The long run of {name}", partial(long_run, name)) or {}
            if problem.discount < 1
            else result["rates"]
        )
    report.introduce(output, problem)
    output.data["policies"] = found

    results, sign = found.values(), problem.sign
    losses = [numbers.difference(sign * r["objective"], sign * best.objective) for r in results]
    rows: list[list[Any]] = [
        ["Objective", *(numbers.number(result["objective"]) for result in results)],
        ["Worse by", "", *losses[1:]],
    ]
    if problem.bounds:
        rows.append(["Meets the bounds", *("yes" if r["meets_bounds"] else "no" for r in results)])
    rows.append([f"Long run, per {problem.per or 'slot'}:"])
    rows += [[f"  {name}", *(r["long_run"].get(name, "") for r in results)] for name in best.rates]
    output.table(["", *found], rows)
    if not all(result["meets_bounds"] for result in results):
        output.say("Baselines ignore the bounds, and only by breaking one can they do better.")
    if not best.mdp.baselines:
        output.say("The model has no baselines; give it a member baselines = {name: rule}.")
    report.warn_if_restricted(output, problem)
    report.caps(output, best)
    table = [
        {"policy": name, "objective": r["objective"], "meets_bounds": r["meets_bounds"]}
        | {_column(metric): rate for metric, rate in r["rates"].items()}
        | {f"long_run_{metric}": rate for metric, rate in r["long_run"].items()}
        for name, r in found.items()
    ]
    output.write(out, partial(write_table, rows=table))


def _column(metric: str) -> str:
    return f"rate_{metric}" if metric in ("policy", "objective", "meets_bounds") else metric


@command(*PROBLEM, "per", "backend", "solver", "max_iterations", *LIMITS)
@click.option(
    "--agreement",
    default=1e-6,
    metavar="X",
    show_default=True,
    help="The greatest relative disagreement that passes.",
)
def verify(request: Request, output: Output, agreement: float) -> int:
    """Solve by every method from a cold start, and compare.

    Both LPs run on each back end, or on the one that --backend names. The exit code is 1 if the
    methods disagree, or one fails.
    """
    checks.positive("agreement", agreement)
    problem = request.problem
    from aoilp.studies import cross_check

    found = cross_check(request.mdp, request.options)
    worst = max(check.disagreement or 0.0 for check in found)
    agree = worst <= agreement and not any(check.failure for check in found)
    report.introduce(output, problem)
    output.data |= {"agree": agree, "disagreement": worst, "checks": list(map(asdict, found))}
    rows = (
        [c.method, c.backend or "", c.solver or ""]
        + (["failed", ""] if c.failure else [f"{c.objective:#.12g}", f"{c.disagreement:.0e}"])
        + [f"{c.seconds:.2f}"]
        for c in found
    )
    header = ["Method", "Back end", "Solver", "Its own objective", "Off by", "Seconds"]
    output.table(header, rows, text=(0, 1, 2), keys=2)
    output.say()
    for check in found:
        if check.failure:
            output.say(f"{check.method} on {check.backend or 'its own'} failed: {check.failure}")
    verdict = "All agree" if agree else "They DISAGREE"
    output.say(
        f"{verdict}: at most {worst:.0e} from the median, relatively ({agreement:g} passes)."
    )
    report.warn_if_restricted(output, problem)
    return 0 if agree else 1


@command(*PROBLEM, "per", *LIMITS)
@click.option(
    "--out", required=True, metavar="FILE", help="An LP as .mps or .lp, or the MDP as .drn."
)
@click.option("--method", metavar="NAME", help="Which LP: dual or primal.  [default: dual]")
def export(request: Request, output: Output, out: str, method: str | None) -> None:
    """Write either LP, or the MDP, for other tools."""
    is_lp = ending(out, (".mps", ".lp", ".drn")) != ".drn"
    method = method or ("primal" if request.scenario.solve.get("method") == "primal" else "dual")
    mdp, problem = request.mdp, request.problem if is_lp else None
    from aoilp.io import write_export

    told = write_export(mdp, out, problem, method.lower())
    if problem:
        report.introduce(output, problem)
        output.data["objective_factor"] = told.factor
    elif any(request.given.get(kind) for kind in ("budgets", "floors")):
        output.note("DRN holds the MDP alone, so the budgets and floors are not in the file.")
    output.data |= {"states": mdp.n_states, "out": out, "notes": list(told.notes)}
    for note in told.notes:
        output.say(note)
    output.wrote(out)


COMMANDS = (compare, verify, export)
