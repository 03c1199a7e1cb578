"""The parts of reports that several commands print."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from aoilp import mdp as mdps
from aoilp._runtime.text import counted
from aoilp.cli._output import Output
from aoilp.cli._request import FIGURES
from aoilp.io import ending
from aoilp.mdp import label
from aoilp.shared_queue import SharedQueue

if TYPE_CHECKING:
    from aoilp import MDP, Policy, Solution, SteadyState
    from aoilp.lp import Problem
    from aoilp.studies import Score

_MEANINGS = {
    "cost": "the age, or the expensive channel's cost",
    "age": "age of the receiver's information",
    "expensive": "uses of the expensive channel",
    "sampling": "updates generated",
    "transmissions": "packets sent on the ordinary link",
    "app_delivered": "application packets delivered",
    "app_lost": "application packets lost",
    "late": "slots that end past the deadline",
}
_MOST_LOTTERIES = 6


def figure_path(path: str | None) -> None:
    if path is not None:
        ending(path, FIGURES)


def number(value: float) -> str:
    return f"{value:.6f}" if 1 <= abs(value) < 1e9 else f"{value:.7g}"


def objective_text(problem: Problem) -> str:
    if problem.discount == 1:
        return f"long-run mean of {problem.metric}"
    return f"discounted sum of {problem.metric} (discount {problem.discount:.12g})"


def best_name(mdp: MDP) -> str:
    return "best_capped" if mdps.origin_of(mdp).restriction else "optimal"


def introduce(output: Output, problem: Problem, **more: str) -> None:
    """Say what the model and the goal are."""
    mdp = problem.mdp
    parameters = {
        name: value for name, value in mdps.origin_of(mdp).parameters.items() if value is not None
    }
    shown = ", ".join(
        f"{k}={v:.12g}" if isinstance(v, float) else f"{k}={v}" for k, v in parameters.items()
    )
    bounds = f", with {' and '.join(map(str, problem.bounds))}" if problem.bounds else ""
    name = mdps.origin_of(mdp).name or "MDP"
    extreme = "least" if problem.sign > 0 else "greatest"
    output.facts(
        {
            "Model": f"{name}({shown}): {counted(mdp.n_states, 'state')}",
            "Goal": f"the {extreme} {objective_text(problem)}{bounds}",
            **more,
        }
    )
    output.data |= {
        "model": mdps.origin_of(mdp).name,
        "parameters": mdps.origin_of(mdp).parameters,
        "states": mdp.n_states,
        "metric": problem.metric,
        "maximized": problem.sign < 0,
        "discount": problem.discount if problem.discount < 1 else None,
        "budgets": {bound.metric: bound.limit for bound in problem.bounds if bound.sign > 0},
        "floors": {bound.metric: bound.limit for bound in problem.bounds if bound.sign < 0},
        "restriction": mdps.origin_of(mdp).restriction,
    }


def restriction_text(problem: Problem) -> str:
    side = "an upper" if problem.sign > 0 else "a lower"
    cap = mdps.origin_of(problem.mdp).restriction
    return f"only {side} bound on the full model's optimum, as {cap} leaves policies out"


def warn_if_restricted(output: Output, problem: Problem) -> None:
    if mdps.origin_of(problem.mdp).restriction:
        output.say(f"The best objective here is {restriction_text(problem)}.")


def solution_facts(
    problem: Problem, best: Solution, baselines: Mapping[str, Score]
) -> dict[str, str]:
    certificate = best.certificate
    limit = certificate.upper if best.maximized else certificate.lower
    rivals = (
        "no policy"
        + " within the cap" * bool(best.restriction)
        + " within the bounds" * bool(problem.bounds)
    )
    facts = {"Method": _method_text(best)}
    if best.restriction:
        facts["Bound"] = f"{number(best.objective)}, {restriction_text(problem)}"
    else:
        facts["Optimum"] = f"{best.metric} {number(best.objective)}"
    facts["Proof"] = (
        f"{rivals} does better than {number(limit)} (relative gap {certificate.gap:.0e})"
    )
    fair = {name: score.objective for name, score in baselines.items() if score.meets_bounds}
    if fair:
        name = min(fair, key=lambda name: problem.sign * fair[name])
        saving = max(problem.sign * (fair[name] - best.objective), 0.0)
        amount = f"{saving / abs(fair[name]):.1%}" if fair[name] else number(saving)
        which = " that meets the bounds" * bool(problem.bounds)
        facts["Saving"] = f"{amount} over {name} ({number(fair[name])}), the best baseline{which}"
    elif baselines:
        facts["Saving"] = "none to state, as no baseline meets the bounds"
    return facts


def solution_data(best: Solution) -> dict[str, Any]:
    fields = (
        "objective",
        "method",
        "backend",
        "solver",
        "warm_started",
        "rates",
        "prices",
        "binding",
    )
    return {name: getattr(best, name) for name in fields} | {
        "certificate": asdict(best.certificate)
    }


def _method_text(best: Solution) -> str:
    if best.method == "opi":
        return "opi: optimistic policy iteration"
    if best.method == "accelerated":
        return "accelerated: compiled policy iteration" + " and column generation" * bool(
            best.prices
        )
    through = "" if best.backend == "highs" else f" through {best.backend}"
    start = "policy iteration's answer" if best.warm_started else "cold"
    return f"{best.method} linear program on {best.solver}{through}, started from {start}"


def rates(output: Output, problem: Problem, own: Mapping[str, float], steady: SteadyState) -> None:
    columns: dict[str, Mapping[str, Any]] = {"Discounted": own} if problem.discount < 1 else {}
    columns["Long run"] = steady.rates
    if isinstance(problem.mdp.model, SharedQueue):
        columns["Meaning"] = _MEANINGS
    rows = ([name, *(column.get(name, "") for column in columns.values())] for name in own)
    output.table(["Per slot", *columns], rows, text=(0, len(columns) * ("Meaning" in columns)))
    output.data |= {"rates": own, "long_run": steady.rates}
    output.say()
    if problem.mdp.states.have_age:
        ages = {percent: steady.age_percentile(percent) for percent in (50, 90, 95, 99)}
        output.data["age_percentiles"] = ages
        output.say(
            "Age percentiles in the long run: " + ", ".join(f"{p}%: {a:g}" for p, a in ages.items())
        )


def bounds(output: Output, problem: Problem, best: Solution, steady: SteadyState) -> None:
    for bound, scale in zip(problem.bounds, problem.scales, strict=True):
        if bound.sign * (best.rates[bound.metric] - bound.limit) > -1e-6 * scale:
            price = best.prices[bound.metric]
            output.say(
                f"{bound} binds. Its price is {price:.7g}: the gain per unit of relaxing it."
            )
        else:
            output.say(f"{bound} does not bind.")
        long_run = steady.rates[bound.metric]
        if problem.discount < 1 and bound.sign * (long_run - bound.limit) > 1e-9 * scale:
            output.say(
                f"  The long-run rate {long_run:.6g} breaks it; use --average to bound that rate."
            )


def lotteries(output: Output, policy: Policy) -> None:
    found = [_state_data(policy, number) for number in mdps.randomized_states(policy)]
    output.data["randomized"] = found
    if found:
        output.say(f"The policy randomises in {counted(len(found), 'state')}:")
    for entry in found[:_MOST_LOTTERIES]:
        output.say(f"  {entry['state']}: {_actions_text(entry['actions'])}")
    if len(found) > _MOST_LOTTERIES:
        output.say("  and more, which --json lists")


def views(output: Output, steady: SteadyState, top: int | None, plot: str | None) -> None:
    """List the most visited states, and draw the policy, if asked to."""
    mdp = steady.policy.mdp
    if top:
        found: list[dict[str, Any]] = [
            _state_data(steady.policy, mdp.states.index(state)) | {"share": share}
            for state, share in steady.most_visited(top).items()
        ]
        output.data["most_visited"] = found
        rows = ([e["state"], f"{e['share']:.2%}", _actions_text(e["actions"])] for e in found)
        output.table(["Most visited states", "Share", "Action"], rows, text=(0, 2))
        if isinstance(mdp.model, SharedQueue):
            output.say("Queues are head first: A is an application packet, U3 an update of age 3.")
    if plot:
        from aoilp import plots
        from aoilp.plots import panels, save

        axes = panels(1 + mdp.states.have_age, 2, (6.2, 4.6))
        for draw, ax in zip((plots.policy, plots.age_distribution), axes, strict=False):
            draw(steady, ax)
        save(axes[0], plot)


def _state_data(policy: Policy, number: int) -> dict[str, Any]:
    actions = {label(action): chance for action, chance in mdps.actions_at(policy, number).items()}
    return {"state": policy.mdp.states.label_of(number), "actions": actions}


def _actions_text(actions: Mapping[str, float]) -> str:
    return ", ".join(name if p == 1 else f"{name} {p:.6g}" for name, p in actions.items())
