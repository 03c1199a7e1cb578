"""The command that turns an optimal policy into a short rule."""

from __future__ import annotations

from functools import partial

import click

import aoilp
from aoilp import mdp as mdps, problems, reductions, rules
from aoilp._runtime import checks, numbers, values
from aoilp._runtime.report import Report
from aoilp._runtime.text import rates_text
from aoilp.cli import _report as parts
from aoilp.cli._flags import SOLVE, assignments, command, file_flag, plot_flag
from aoilp.cli._output import Output
from aoilp.cli._request import Request
from aoilp.errors import InvalidInput, TimeLimitReached


@command(*SOLVE)
@click.option(
    "--leaves",
    metavar="N",
    help="The largest number of leaves in the decision tree.  [default: 8, unless --loss is set]",
)
@click.option(
    "--loss", metavar="X", help="Use the fewest leaves that keep the loss within X, such as 0.1%."
)
@file_flag(
    "--out",
    [".h", ".py"],
    "Write the rule as a C99 header (.h) or a Python function (.py). Repeatable.",
    multiple=True,
)
@click.option(
    "--threshold",
    metavar="FEATURE",
    help="Check whether a threshold policy in this feature is optimal.",
)
@plot_flag
@click.option("--x", metavar="FEATURE", help="The feature on the plot's horizontal axis.")
@click.option("--y", metavar="FEATURE", help="The feature on the plot's vertical axis.")
@click.option(
    "--where",
    multiple=True,
    metavar="FEATURE=X",
    help="Plot only the states in which FEATURE equals X. Repeatable.",
)
def rule(
    request: Request,
    output: Output,
    leaves: str | None,
    loss: str | None,
    out: tuple[str, ...],
    threshold: str | None,
    plot: str | None,
    x: str | None,
    y: str | None,
    where: tuple[str, ...],
) -> None:
    """Turn the optimal policy into a short rule, with its exact loss.

    The rule is a small decision tree, and its loss is how much worse it is than the optimum.
    --plot shows the optimal policy's action over two features of the state.
    """
    if not plot and (x or y or where):
        raise InvalidInput("--x, --y and --where apply only to a figure; add --plot FILE")
    max_leaves = max_loss = None
    if leaves is not None:
        max_leaves = checks.integer("--leaves", values.read("--leaves", leaves, "int"))
    if loss is not None:
        max_loss = checks.finite("--loss", values.read("--loss", loss, "float"), 0)
    threshold, x, y = (name and _feature(request, name) for name in (threshold, x, y))
    fixed = {
        _feature(request, name): values.read(name, text, "float")
        for name, text in assignments("--where", where, "battery=2").items()
    }

    best = request.solve()
    found = aoilp.simplify(best, max_leaves, loss=max_loss)
    if not found.complete:
        stop = "stopped at the time limit; raise time_limit for a better rule"
        output.cut_short(TimeLimitReached(stop))
    parts.show(output, request.problem, _report(request.problem, best, found))
    for path in out:
        output.write(path, found.export)
    if threshold:
        output.show(aoilp.thresholds(best, threshold)._report())
    output.write(plot, partial(parts.draw_actions, best, x=x, y=y, where=fixed))


def _feature(request: Request, name: str) -> str:
    # A controller's features are those of its beliefs, and so are known only after the solve.
    problem = request.posed()
    mdp = request.solve().mdp if reductions.with_full_knowledge(problem) else problem.mdp
    return checks.as_known("feature", name, mdps.features_of(mdp).names)


def _report(problem: problems.Problem, best: aoilp.Solution, found: aoilp.Rule) -> Report:
    assert found.objective is not None
    assert found.loss is not None
    assert found.rates is not None
    report = found._report()
    label = "Bound" if best.restriction else "Optimum"
    report.facts = {
        label: f"{best.metric} {numbers.number(best.objective)}",
        "Rule": f"{best.metric} {numbers.number(found.objective)}, evaluated exactly",
        "Loss": rules.Optimum(best).loss_text(found.loss),
        "Leaves": str(found.leaves),
    }
    if problem.constraints:
        rates = {c.metric: found.rates[c.metric] for c in problem.constraints}
        report.facts["Constraints"] = f"met, with {rates_text(rates)}"
    report.data["optimum"] = best.objective
    parts.add_caveats(report, best)
    return report
