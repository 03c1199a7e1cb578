"""The command that reproduces the results of the shared queue's paper."""

from dataclasses import asdict
from functools import partial
from pathlib import Path

import click

from aoilp._runtime.report import Report, Table
from aoilp.cli._flags import LIMITS, METHOD, PROBLEM, command
from aoilp.cli._output import Output
from aoilp.cli._request import FIGURES, Request
from aoilp.errors import SolverFailed
from aoilp.io import make_folder, require_writable


@command(*METHOD, *LIMITS, takes_model=False)
@click.option(
    "--out", default="paper", show_default=True, metavar="FOLDER", help="The output folder."
)
@click.option(
    "--format",
    "kind",
    type=click.Choice([e[1:] for e in FIGURES]),
    default="png",
    show_default=True,
    help="The file format of the figures.",
)
def reproduce(request: Request, output: Output, out: str, kind: str) -> None:
    """Redraw the figures of the built-in model's paper, and check its claims."""
    scenario, folder = request.scenario, make_folder(out)
    from aoilp.paper import SCOPE, Experiments, file_names, judge, write_study

    for name in file_names(f".{kind}"):
        require_writable(folder / name)
    if scenario.model or scenario.sweep or any(scenario.solve.get(key) for key in PROBLEM):
        output.note(
            "The paper fixes the model and the problem; only the scenario's method is used."
        )
    experiments = Experiments.run({k: v for k, v in request.given.items() if k in METHOD})
    for row in (row for result in experiments.tables.values() for row in result.rows):
        if row["status"] != "ok":
            raise SolverFailed(row["note"])
    claims = judge(experiments)
    rows = [[claim.verdict, claim.claim] for claim in claims]
    table = Table(["Verdict", "Claim"], rows, (0, 1), caption=SCOPE)
    note = f"The evidence goes to {Path(out, 'report.md')}, beside the figures and the data."
    data = {"out": out, "scope": SCOPE, "claims": list(map(asdict, claims))}
    output.show(Report(tables={"claims": table}, notes=[note], data=data))
    output.write(out, partial(write_study, experiments, claims, f".{kind}"))
