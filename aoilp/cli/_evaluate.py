"""The policy that --policy names, and the command that evaluates it."""

from __future__ import annotations

import os
from dataclasses import asdict
from functools import partial
from pathlib import Path

import click

import aoilp
from aoilp._runtime import checks
from aoilp.cli import _report as report
from aoilp.cli._flags import SOLVE, command, plot_flag, top_flag
from aoilp.cli._output import Output
from aoilp.cli._request import Request
from aoilp.errors import InvalidInput
from aoilp.io import Scenario

policy_flag = click.option(
    "--policy",
    "source",
    default="optimal",
    show_default=True,
    metavar="NAME|FILE",
    help="optimal, a baseline, a policy table (.csv) or a saved solution (.npz).",
)


@command(*SOLVE)
@policy_flag
@plot_flag
@top_flag
def evaluate(
    request: Request, output: Output, source: str, plot: str | None, top: int | None
) -> None:
    """Give the exact objective and rates of any policy."""
    report.figure_path(plot)
    (policy, best), problem = named_policy(request, source), request.problem
    from aoilp.studies import score

    result, steady = score(problem, policy), report.steady_state(output, policy)
    facts = {"Policy": source, "Result": f"{problem.metric} {report.number(result.objective)}"}
    if problem.bounds:
        facts["Bounds"] = "met" if result.meets_bounds else "NOT met"
    report.introduce(output, problem, **facts)
    output.data |= {"policy": source, **asdict(result)}
    report.rates(output, problem, result.rates, steady)
    if best:
        report.warn_if_restricted(output, problem)
        report.caps(output, best)
    report.most_visited(output, steady, top)
    output.write(plot, partial(report.draw_policy, steady))


def named_policy(request: Request, source: str) -> tuple[aoilp.Policy, aoilp.Solution | None]:
    """Return the policy that --policy names, with its solution if it took a solve."""
    if request.given.get("grow") and checks.loose(source) != "optimal":
        raise InvalidInput("--grow follows the optimal policy; leave out --policy, or set the cap")
    if source.lower().endswith(".npz"):
        return _saved_policy(request, aoilp.load(source)), None
    mdp = request.mdp
    names = ["optimal", *mdp.baselines]
    if source not in names and (Path(source).suffix or os.path.exists(source)):
        return aoilp.read_policy(mdp, source), None
    if (name := checks.as_known("policy", source, names)) != "optimal":
        return mdp.baselines[name], None
    best = request.solve()
    return best.policy, best


def _saved_policy(request: Request, saved: aoilp.Solution) -> aoilp.Policy:
    """Return the policy, having put the saved scenario beneath the request's own."""
    from aoilp.mdp import origin_of, policy_for

    family, asked = request.family, request.scenario.model
    request.scenario = Scenario(**saved.scenario).overridden_by(request.scenario)
    if family.is_built_in and not asked:
        request.mdp = saved.mdp
    elif family.name != origin_of(saved.mdp).name:
        raise InvalidInput(
            f"the saved solution is of the model {origin_of(saved.mdp).name or 'MDP'}, not "
            f"{family.name}; name its model with --model, or set no parameters"
        )
    mdp = request.mdp
    try:
        return policy_for(mdp, saved.policy)
    except InvalidInput:
        changed = ", ".join(
            k for k, v in asked.items() if v != origin_of(saved.mdp).parameters.get(k)
        )
        raise InvalidInput(
            f"the saved policy is for other states than these parameters give; leave out {changed}"
            if changed
            else "the model's states or actions have changed since it was saved; solve it again"
        ) from None


COMMANDS = (evaluate,)
