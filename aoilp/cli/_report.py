"""The parts of reports that several commands print."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from aoilp import mdp as mdps, problems, reductions
from aoilp._runtime.text import counted
from aoilp.cli._numbers import (
    number as number,
    percent as percent,
    rounded_down as rounded_down,
    rounded_up as rounded_up,
)
from aoilp.cli._output import Output
from aoilp.cli._request import FIGURES, Request
from aoilp.errors import SolverFailed
from aoilp.io import ending

if TYPE_CHECKING:
    from aoilp import MDP, Policy, Solution, SteadyState
    from aoilp.problems import Problem, Score

Item = TypeVar("Item")

SCREEN_ROWS = 13
_MOST_RANDOMIZED = 6
_LONGEST_PARAMETER = 40


def figure_path(path: str | None) -> None:
    if path is not None:
        ending(path, FIGURES)


def spread(rows: Sequence[Item]) -> list[Item]:
    """Return as many evenly spaced rows as fit on a screen, including the first and the last."""
    places = {round(k * (len(rows) - 1) / (SCREEN_ROWS - 1)) for k in range(SCREEN_ROWS)}
    return [rows[place] for place in sorted(places)]


def objective_text(problem: Problem) -> str:
    discount = f" (discount {problem.discount:.12g})" * (problem.discount < 1)
    return problem.criterion.objective_text(problem.metric) + discount


def best_name(mdp: MDP) -> str:
    return "best_capped" if mdps.origin_of(mdp).restriction else "optimal"


def introduce(output: Output, problem: Problem, **more: str) -> None:
    """Say what the model and the goal are."""
    mdp, origin = problem.mdp, mdps.origin_of(problem.mdp)
    shown = ", ".join(f"{k}={_brief(v)}" for k, v in origin.parameters.items() if v is not None)
    constraints = " and ".join(map(str, problem.constraints))
    subject_to = f", with {constraints}" if constraints else ""
    extreme = "least" if problem.sign > 0 else "greatest"
    size = counted(mdp.n_states, "state")
    size += f", with {reductions.caps_text(origin.caps_by_name, mdp)}" * bool(origin.caps)
    output.facts(
        {
            "Model": f"{origin.name or 'MDP'}({shown}): {size}",
            "Goal": f"the {extreme} {objective_text(problem)}{subject_to}",
            **more,
        }
    )
    output.data |= {
        "model": origin.name,
        "parameters": origin.parameters,
        "states": mdp.n_states,
        "metric": problem.metric,
        "maximized": problem.sign < 0,
        "discount": None,
        "horizon": None,
        "total": False,
        **{key: value for key, value in problem.criterion.options.items() if key != "average"},
        "per": problem.per,
        "budgets": problem.budgets,
        "floors": problem.floors,
        "restriction": origin.restriction,
        "caps": origin.caps_by_name,
    }


def model_text(name: str, parameters: Mapping[str, Any]) -> str:
    shown = ", ".join(f"{k}={_brief(v)}" for k, v in parameters.items() if v is not None)
    return f"{name}({shown})"


def _brief(value: object) -> str:
    text = f"{value:.12g}" if isinstance(value, float) else " ".join(str(value).split())
    return text if len(text) <= _LONGEST_PARAMETER else f"{text[: _LONGEST_PARAMETER - 3]}..."


def restriction_text(problem: Problem) -> str:
    side = "an upper" if problem.sign > 0 else "a lower"
    restriction = mdps.origin_of(problem.mdp).restriction
    return f"only {side} bound on the full model's optimum, as {restriction} excludes some policies"


def warn_if_restricted(output: Output, problem: Problem) -> None:
    if mdps.origin_of(problem.mdp).restriction:
        output.say(f"The best objective here is {restriction_text(problem)}.")


def steady_state(output: Output, problem: Problem, policy: Policy) -> SteadyState | None:
    from aoilp.queries import steady_state

    if not problem.criterion.long_run:
        return None
    return output.optional(
        "The long-run rates", lambda: steady_state(policy.mdp, policy, per=problem.per)
    )


def baseline_scores(request: Request, output: Output) -> dict[str, Score]:
    """Return the baselines that could be evaluated, each at caps that are high enough for it."""

    def scored(name: str) -> Score:
        found = baseline(request, request.posed(), name)
        found.occupation()  # these may fail, which `optional` must see
        found.cap_notes()
        return found

    found = {
        name: output.optional(f"The baseline {name}", partial(scored, name))
        for name in request.built.mdp.baselines
    }
    for name, result in found.items():
        if result and result.unfair:
            output.note(f"The baseline {name} uses the hidden state, which no controller can see.")
    return {name: result for name, result in found.items() if result}


def baseline(request: Request, problem: Problem, name: str) -> Score:
    with request.family.locating_errors():
        return reductions.score(problem, reductions.Baseline(name))


def score_data(
    score: Score | Solution, meets_constraints: bool, unfair: str | None
) -> dict[str, Any]:
    return {
        "objective": score.objective,
        "rates": dict(score.rates),
        "meets_bounds": meets_constraints,
        "cap_warning": score.cap_warning,
        "sees_hidden_state": bool(unfair),
    }


def caps(output: Output, best: Solution) -> None:
    """Say how far the caps were raised, and what they may change."""
    output.data |= {"growth": best.growth and asdict(best.growth), "caps": best.caps}
    if remarks := output.optional(
        "The effect of the caps", lambda: problems.cap_notes_of(best).remarks
    ):
        output.data |= {"cap_warning": best.cap_warning} if best.cap_warning else {}
        for remark in remarks:
            output.say(remark)


def cap_warning(output: Output, warning: str | None, about: str = "") -> None:
    """Print a cap warning. The first one that is not about a baseline also goes in the JSON."""
    if warning:
        output.say(f"{about}: {warning}" if about else warning)
        if not about and not output.data.get("cap_warning"):
            output.data["cap_warning"] = warning


def rates(
    output: Output, problem: Problem, own: Mapping[str, float], steady: SteadyState | None
) -> None:
    """List ``own``, the rates under the problem's criterion, beside the long-run rates."""
    criterion, is_discounted = problem.criterion, problem.discount < 1
    long_run = own if criterion.is_average else steady and steady.rates
    columns = {
        "Discounted" if is_discounted else criterion.rate_title: not criterion.is_average and own,
        "Long run": long_run,
        "Meaning": mdps.origin_of(problem.mdp).meanings,
    }
    shown: dict[str, Any] = {title: column for title, column in columns.items() if column}
    rows = ([name, *(column.get(name, "") for column in shown.values())] for name in own)
    output.table([criterion.unit_title, *shown], rows, text=(0, len(shown) * ("Meaning" in shown)))
    output.data |= {"rates": own, "long_run": long_run}
    output.say()
    if criterion.conversion_note:
        output.say(criterion.conversion_note)
    if is_discounted and steady and reductions.caps_of(problem.mdp):

        def note() -> str | None:
            mdp = steady.policy.mdp
            long_run = replace(problem.on(mdp), criterion=problems.Average(), constraints=())
            return reductions.long_run_note(reductions.score(long_run, steady.policy))

        if found := output.optional("The effect of the caps", note):
            output.say(found)
    if steady and mdps.has_feature(problem.mdp, "age"):
        ages = {share: steady.age_percentile(share) for share in (50, 90, 95, 99)}
        output.data["age_percentiles"] = ages
        output.say(
            "Age percentiles in the long run: "
            + ", ".join(f"{share}%: {age:g}" for share, age in ages.items())
        )


def randomized(output: Output, policy: Policy) -> None:
    found = [_state_data(policy, number) for number in mdps.randomized_states(policy)]
    output.data["randomized"] = found
    if found:
        output.say(f"The policy randomises in {counted(len(found), 'state')}:")
    for entry in found[:_MOST_RANDOMIZED]:
        output.say(f"  {entry['state']}: {_actions_text(entry['actions'])}")
    if len(found) > _MOST_RANDOMIZED:
        output.say("  and more, which --json lists")


def most_visited(output: Output, steady: SteadyState | None, top: int | None) -> None:
    if top and not steady:
        output.note("--top is ignored, as there is no long-run distribution of states to list.")
    if not (top and steady):
        return
    mdp = steady.policy.mdp
    found: list[dict[str, Any]] = [
        _state_data(steady.policy, mdp.states.index(state)) | {"share": share}
        for state, share in steady.most_visited(top).items()
    ]
    output.data["most_visited"] = found
    rows = ([e["state"], percent(e["share"]), _actions_text(e["actions"])] for e in found)
    output.table(["Most visited states", "Share", "Action"], rows, text=(0, 2))
    if legend := mdps.origin_of(mdp).legend:
        output.say(legend)


def draw_policy(steady: SteadyState | None, path: str) -> None:
    if steady is None:
        raise SolverFailed(
            f"{path} was not drawn, as it needs the long-run distribution, which is not available"
        )
    from aoilp import plots

    axes = plots.panels(1 + mdps.has_feature(steady.policy.mdp, "age"), 2, (6.2, 4.6))
    for draw, ax in zip((plots.policy, plots.age_distribution), axes, strict=False):
        draw(steady, ax)
    plots.save(axes[0], path)


def draw_actions(best: Solution, path: str, **choices: Any) -> None:
    from aoilp import plots

    (ax,) = plots.panels(1, size=(6.2, 4.6))
    plots.save(plots.actions(best, ax, **choices), path)


def _state_data(policy: Policy, number: int) -> dict[str, Any]:
    actions = {mdps.label(a): p for a, p in mdps.actions_at(policy, number).items()}
    return {"state": policy.mdp.states.label_of(number), "actions": actions}


def _actions_text(actions: Mapping[str, float]) -> str:
    return ", ".join(name if p == 1 else f"{name} {p:.6g}" for name, p in actions.items())
