"""The command that solves by every method, and compares."""

from dataclasses import asdict

import click

from aoilp import problems, reductions, studies
from aoilp._runtime import checks
from aoilp._runtime.report import Report, Table
from aoilp._runtime.tolerances import DEFAULT_AGREEMENT
from aoilp.cli import _report as parts
from aoilp.cli._flags import LIMITS, OF_ONE_MDP, PROBLEM, command
from aoilp.cli._output import Output
from aoilp.cli._request import Request


@command(*PROBLEM, *OF_ONE_MDP, "backend", "solver", "max_iterations", *LIMITS)
@click.option(
    "--agreement",
    default=DEFAULT_AGREEMENT,
    metavar="X",
    show_default=True,
    help="The largest relative difference between methods that counts as agreement.",
)
def verify(request: Request, output: Output, agreement: float) -> int:
    """Solve by every method without a warm start, and compare the results.

    The primal and the dual LP are solved on every back end, or only on the one that --backend
    names. The exit code is 1 if the methods disagree or if one fails.
    """
    checks.positive("agreement", agreement)
    problem = reductions.finite_problem(request.posed("lp"))
    found = studies.cross_check(problem, request.options)
    worst = max(check.disagreement or 0.0 for check in found)
    agree = worst <= agreement and not any(check.failure for check in found)
    rows = [
        [c.method, c.backend or "", c.solver or ""]
        + (["failed", ""] if c.failure else [f"{c.objective:#.12g}", f"{c.disagreement:.0e}"])
        + [f"{c.seconds:.2f}"]
        for c in found
    ]
    header = ["Method", "Back end", "Solver", "Objective", "Difference", "Seconds"]
    report = Report(tables={"checks": Table(header, rows, text=(0, 1, 2), keys=2)})
    report.data = {"agree": agree, "disagreement": worst, "checks": list(map(asdict, found))}
    for check in found:
        if check.failure:
            where = f" on {check.backend}" if check.backend else ""
            report.notes.append(f"{check.method}{where} failed: {check.failure}")
    verdict = "All methods agree" if agree else "The methods DISAGREE"
    report.notes += [
        f"{verdict}: the largest relative difference from the median is {worst:.0e} "
        f"(up to {agreement:g} is accepted).",
        problems.restriction_note(problem),
    ]
    parts.show(output, problem, report)
    return 0 if agree else 1
