"""The commands about a given policy: evaluate and simulate."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path

import click

import aoilp
from aoilp._runtime import checks
from aoilp.cli import _report as report
from aoilp.cli._flags import LIMITS, METHOD, PROBLEM, command
from aoilp.cli._output import Output
from aoilp.cli._request import Request
from aoilp.cli._solving import plot_flag, top_flag
from aoilp.errors import InvalidInput
from aoilp.io import Scenario
from aoilp.mdp import origin_of

policy_flag = click.option(
    "--policy",
    "source",
    default="optimal",
    show_default=True,
    metavar="NAME|FILE",
    help="optimal, a baseline, a policy table (.csv) or a saved solution (.npz).",
)


@command(*PROBLEM, *METHOD, *LIMITS)
@policy_flag
@plot_flag
@top_flag
def evaluate(
    request: Request, output: Output, source: str, plot: str | None, top: int | None
) -> None:
    """Give the exact objective and rates of any policy."""
    report.figure_path(plot)
    with request.limited():
        policy, problem = _policy(request, source), request.problem
        from aoilp.studies import score

        result, steady = score(problem, policy), aoilp.steady_state(request.mdp, policy)
    facts = {"Policy": source, "Result": f"{problem.metric} {report.number(result.objective)}"}
    if problem.bounds:
        facts["Bounds"] = "met" if result.meets_bounds else "NOT met"
    report.introduce(output, problem, **facts)
    output.data |= {"policy": source, **asdict(result)}
    report.rates(output, problem, result.rates, steady)
    if source == "optimal":
        report.warn_if_restricted(output, problem)
    report.views(output, steady, top, plot)
    output.wrote(plot)


@command(*PROBLEM, *METHOD, *LIMITS)
@policy_flag
@click.option(
    "--slots",
    type=float,
    default=1_000_000,
    metavar="N",
    help="How long to run.  [default: 1000000]",
)
@click.option(
    "--seed", default=0, metavar="N", show_default=True, help="The same seed gives the same run."
)
@click.option(
    "--confidence", default=0.95, metavar="X", show_default=True, help="The level of the intervals."
)
@plot_flag
def simulate(
    request: Request,
    output: Output,
    source: str,
    slots: int,
    seed: int,
    confidence: float,
    plot: str | None,
) -> None:
    """Run a policy packet by packet, beside its exact long-run rates."""
    report.figure_path(plot)
    with request.limited():
        policy = _policy(request, source)
        run = aoilp.simulate(request.mdp, policy, slots, seed=seed, confidence=confidence)
        steady = aoilp.steady_state(request.mdp, policy)
    report.introduce(
        output, request.problem, Policy=source, Run=f"{run.slots:,} slots, seed {seed}"
    )
    estimates = {name: asdict(estimate) for name, estimate in run.estimates.items()}
    output.data |= {"policy": source, "slots": run.slots, "seed": seed, "confidence": confidence}
    output.data |= {"estimates": estimates, "long_run": steady.rates}
    rows = (
        [
            name,
            e.mean,
            e.low,
            e.high,
            steady.rates[name],
            "yes" if e.low <= steady.rates[name] <= e.high else "no",
        ]
        for name, e in run.estimates.items()
    )
    level = f"{100 * confidence:g}%"
    output.table(["Per slot", "Simulated", f"{level} from", "to", "Exact", "Inside"], rows)
    output.say()
    output.say(
        f"By chance, about {1 - confidence:.2g} of such intervals miss the exact long-run rate."
    )
    if len(steady.classes) > 1:
        output.say(
            f"A run ends in one of {len(steady.classes)} recurrent classes; Exact is their mean."
        )
    if source == "optimal":
        report.warn_if_restricted(output, request.problem)
    if plot:
        from aoilp.plots import panels, save

        save(aoilp.plots.trace(run, panels(1, size=(9, 3.2))[0]), plot)
    output.wrote(plot)


def _policy(request: Request, source: str) -> aoilp.Policy:
    if source.lower().endswith(".npz"):
        return _saved_policy(request, aoilp.load(source))
    mdp = request.mdp
    names = ["optimal", *mdp.baselines]
    if source not in names and (Path(source).suffix or Path(source).exists()):
        return aoilp.read_policy(mdp, source)
    name = checks.as_known("policy", source, names)
    return request.solve().policy if name == "optimal" else mdp.baselines[name]


def _saved_policy(request: Request, saved: aoilp.Solution) -> aoilp.Policy:
    """Return the policy, having put the saved scenario beneath the request's own."""
    from aoilp.mdp import policy_for

    family, asked = request.family, request.scenario.model
    request.scenario = Scenario(**saved.scenario).overridden_by(request.scenario)
    if family.is_queue and not asked:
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


COMMANDS = (evaluate, simulate)
