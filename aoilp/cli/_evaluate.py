"""The policy that --policy names, and the command that evaluates it."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click

import aoilp
from aoilp import mdp as mdps, models, problems, reductions
from aoilp._runtime import checks
from aoilp.cli import _report as parts
from aoilp.cli._flags import SOLVE, command, plot_flag, top_flag
from aoilp.cli._output import Output
from aoilp.cli._request import Request
from aoilp.errors import InvalidInput
from aoilp.io import Scenario

if TYPE_CHECKING:
    from aoilp.problems import Problem, Score

policy_flag = click.option(
    "--policy",
    "source",
    default="optimal",
    show_default=True,
    metavar="NAME|FILE",
    help="The policy: 'optimal', the name of a baseline, a policy table (.csv) or a saved "
    "solution (.npz).",
)


@command(*SOLVE)
@policy_flag
@plot_flag
@top_flag
def evaluate(
    request: Request, output: Output, source: str, plot: str | None, top: int | None
) -> None:
    """Compute the exact objective and rates of any policy."""
    result, best = named_policy(request, source, request.posed)
    problem, policy = request.problem_on(result.problem.mdp), best.policy if best else result.policy
    steady = parts.steady_state(output, problem, policy)
    report = problems.outcome_report(problem, result.objective, result.rates)
    sight = ", which sees the hidden state" if result.unfair else ""
    report.facts = {"Policy": source + sight} | report.facts
    if problem.constraints:
        report.facts["Constraints"] = "met" if result.meets_constraints else "NOT met"
    report.data |= parts.score_data(result, result.meets_constraints, result.unfair)
    report.data["policy"] = source
    parts.add_long_run(report, problem, steady)
    if best:
        parts.add_caveats(report, best)
    elif warning := result.cap_warning or (steady and problem.discount == 1 and steady.cap_warning):
        report.notes.append(warning)
        report.data["cap_warning"] = warning
    parts.show(output, problem, report)
    parts.most_visited(output, steady, top)
    output.write(plot, partial(parts.draw_policy, steady))


def named_policy(
    request: Request, source: str, posed: Callable[[], Problem]
) -> tuple[Score, aoilp.Solution | None]:
    """Return the score of the policy that --policy names, and its solution if it is the optimum.

    ``posed`` gives the problem. It is called only once a saved solution has supplied its scenario.
    """
    if request.given.get("grow") and checks.normalised(source) != "optimal":
        raise InvalidInput(
            "--grow works only with the optimal policy; leave out --policy, or set the cap yourself"
        )
    if source.lower().endswith(".npz"):
        return _saved_policy(request, aoilp.load(source), posed), None
    problem = posed()
    names = ["optimal", *problem.mdp.baselines]
    if source not in names and (Path(source).suffix or os.path.exists(source)):
        table = aoilp.read_policy(request.built if problem.blueprint else problem.mdp, source)
        return reductions.score(problem, table), None
    if (name := checks.as_known("policy", source, names)) != "optimal":
        return parts.baseline(request, problem, name), None
    best = request.solve()
    return reductions.score(problem.on(best.mdp), best), best


def _saved_policy(request: Request, saved: aoilp.Solution, posed: Callable[[], Problem]) -> Score:
    """The saved scenario supplies whatever the request does not set."""
    family, asked, origin = request.family, request.scenario.model, mdps.origin_of(saved.mdp)
    request.scenario = Scenario(**saved.scenario).overridden_by(request.scenario)
    if family.is_built_in and not asked:
        request.built = models.Built(models.Blueprint.of(saved.mdp), saved.mdp)
    elif family.name != origin.name:
        raise InvalidInput(
            f"the saved solution is of the model {origin.name or 'MDP'}, not "
            f"{family.name}; name its model with --model, or set no parameters"
        )
    problem = posed()
    reductions.require_fit(problem, saved.mdp)
    try:
        return reductions.score(problem, saved)
    except InvalidInput:
        changed = ", ".join(k for k, v in asked.items() if v != origin.parameters.get(k))
        raise InvalidInput(
            f"the saved policy does not fit the states with these parameters; leave out {changed}"
            if changed
            else "the model's states or actions have changed since the policy was saved; "
            "solve the model again"
        ) from None
