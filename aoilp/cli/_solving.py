"""The commands about one problem: solve, compare, verify and export."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

import aoilp
from aoilp._runtime import checks
from aoilp.cli import _report as report
from aoilp.cli._flags import LIMITS, METHOD, PROBLEM, command
from aoilp.cli._output import Output
from aoilp.cli._request import Request
from aoilp.io import ending, write_table

plot_flag = click.option("--plot", metavar="FILE", help="Draw it, as .png, .pdf or .svg.")
top_flag = click.option(
    "--top", type=click.IntRange(min=1), metavar="N", help="List the N most visited states."
)


@command(*PROBLEM, *METHOD, *LIMITS)
@click.option(
    "--out",
    multiple=True,
    metavar="FILE",
    help="Write the policy (.csv) or the whole solution (.npz). Repeatable.",
)
@plot_flag
@top_flag
def solve(
    request: Request, output: Output, out: tuple[str, ...], plot: str | None, top: int | None
) -> None:
    """Find the optimal policy, and prove that it is optimal."""
    endings = {path: ending(path, (".csv", ".npz")) for path in out}
    report.figure_path(plot)
    with request.limited():
        best, problem = request.solve(), request.problem
        from aoilp.studies import baseline_scores

        steady, baselines = (
            aoilp.steady_state(best.mdp, best.policy),
            dict(baseline_scores(problem)),
        )
    report.introduce(output, problem, **report.solution_facts(problem, best, baselines))
    output.data |= report.solution_data(best)
    output.data["baselines"] = {name: score.objective for name, score in baselines.items()}
    report.rates(output, problem, best.rates, steady)
    report.bounds(output, problem, best, steady)
    report.lotteries(output, best.policy)
    for path, kind in endings.items():
        if kind == ".csv":
            aoilp.write_policy(best.policy, path)
        else:
            aoilp.save(best, path)
    report.views(output, steady, top, plot)
    output.wrote(*out, plot)


@command(*PROBLEM, *METHOD, *LIMITS)
@click.option("--out", metavar="FILE", help="Write the table as .csv.")
def compare(request: Request, output: Output, out: str | None) -> None:
    """Set the optimal policy beside the baselines."""
    if out:
        ending(out, [".csv"])
    with request.limited():
        best, problem = request.solve(), request.problem
        from aoilp.studies import long_run_rates, score

        policies = {report.best_name(best.mdp): best.policy, **best.mdp.baselines}
        found: dict[str, dict[str, Any]] = {
            name: asdict(score(problem, policy)) | {"long_run": long_run_rates(policy)}
            for name, policy in policies.items()
        }
    report.introduce(output, problem)
    output.data["policies"] = found

    def loss(objective: float) -> str:
        difference = problem.sign * (objective - best.objective)
        return (
            f"{round(difference / abs(best.objective), 6) + 0:.1%}"
            if best.objective
            else f"{difference:.3g}"
        )

    results = found.values()
    rows: list[list[Any]] = [
        ["Objective", *(report.number(result["objective"]) for result in results)],
        ["Worse by", "", *[loss(result["objective"]) for result in results][1:]],
    ]
    if problem.bounds:
        rows.append(["Meets the bounds", *("yes" if r["meets_bounds"] else "no" for r in results)])
    rows.append(["Long run, per slot:"])
    rows += [[f"  {name}", *(r["long_run"][name] for r in results)] for name in best.rates]
    output.table(["", *found], rows)
    report.warn_if_restricted(output, problem)
    if out:
        write_table(
            out,
            [
                {"policy": name, "objective": r["objective"], "meets_bounds": r["meets_bounds"]}
                | r["rates"]
                | {f"long_run_{metric}": rate for metric, rate in r["long_run"].items()}
                for name, r in found.items()
            ],
        )
    output.wrote(out)


@command(*PROBLEM, "backend", "solver", "max_iterations", *LIMITS)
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
    with request.limited():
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
    header = ["Method", "Back end", "Solver", "Its own objective", "Disagreement", "Seconds"]
    output.table(header, rows, text=(0, 1, 2))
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


@command(*PROBLEM, *LIMITS)
@click.option(
    "--out", required=True, metavar="FILE", help="An LP as .mps or .lp, or the MDP as .drn."
)
@click.option("--method", metavar="NAME", help="Which LP: dual or primal.  [default: dual]")
def export(request: Request, output: Output, out: str, method: str | None) -> None:
    """Write either LP, or the MDP, for other tools."""
    ending(out, (".mps", ".lp", ".drn"))
    method = method or ("primal" if request.scenario.solve.get("method") == "primal" else "dual")
    with request.limited():
        mdp = request.mdp
        if Path(out).suffix.lower() != ".drn":
            aoilp.export(mdp, out, **request.options, method=method.lower())
            report.introduce(output, request.problem)
        else:
            aoilp.export(mdp, out)
            if any(request.given.get(kind) for kind in ("budgets", "floors")):
                output.note(
                    "DRN holds the MDP alone, so the budgets and floors are not in the file."
                )
    output.data |= {"states": mdp.n_states, "out": out}
    output.wrote(out)


COMMANDS = (solve, compare, verify, export)
