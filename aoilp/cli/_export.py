"""The command that writes an LP or the MDP for other tools."""

import click

from aoilp import io, reductions
from aoilp._runtime.report import Report
from aoilp.cli import _report as parts
from aoilp.cli._flags import LIMITS, OF_ONE_MDP, PROBLEM, command
from aoilp.cli._output import Output
from aoilp.cli._request import Request
from aoilp.io import ending


@command(*PROBLEM, *OF_ONE_MDP, *LIMITS)
@click.option(
    "--out", required=True, metavar="FILE", help="Write an LP (.mps or .lp) or the MDP (.drn)."
)
@click.option(
    "--method", metavar="NAME", help="Which LP to write: dual or primal.  [default: dual]"
)
def export(request: Request, output: Output, out: str, method: str | None) -> None:
    """Write the linear program (LP) or the MDP to a file, for other tools."""
    is_lp = ending(out, (".mps", ".lp", ".drn")) != ".drn"
    method = method or ("primal" if request.scenario.solve.get("method") == "primal" else "dual")
    options = request.options | ({} if is_lp else {"budgets": None, "floors": None})
    problem = reductions.finite_problem(io.pose_export(request.built, out, **options))
    exported = io.write_export(problem, out, method.lower())
    if is_lp:
        parts.show(output, problem, Report(data={"objective_factor": exported.factor}))
    elif any(request.given.get(kind) for kind in ("budgets", "floors")):
        output.note("A DRN file holds only the MDP, so the budgets and floors are left out.")
    output.data |= {"states": problem.mdp.n_states, "out": out, "notes": list(exported.notes)}
    output.say(*exported.notes)
    output.wrote(out)
