"""The parts of reports that several commands print."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from aoilp import mdp as mdps, plots, problems, queries, reductions
from aoilp._runtime import numbers
from aoilp._runtime.report import Check, Report, Table
from aoilp._runtime.text import counted
from aoilp.cli._output import Output
from aoilp.cli._request import Request
from aoilp.errors import SolverFailed

if TYPE_CHECKING:
    from aoilp import Policy, Solution, SteadyState
    from aoilp.problems import Problem, Score

_MOST_RANDOMIZED = 6
_LONGEST_PARAMETER = 40


def show(output: Output, problem: Problem, report: Report) -> None:
    """Say what the model and the goal are, and then show the report."""
    mdp, origin = problem.mdp, mdps.origin_of(problem.mdp)
    size = counted(mdp.n_states, "state")
    size += f", with {reductions.caps_text(origin.caps_by_name, mdp)}" * bool(origin.caps)
    model = f"{model_text(origin.name or 'MDP', origin.parameters)}: {size}"
    report.facts = {"Model": model, "Goal": problems.goal_text(problem)} | report.facts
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
    output.show(report)


def model_text(name: str, parameters: Mapping[str, Any]) -> str:
    shown = ", ".join(f"{k}={_brief(v)}" for k, v in parameters.items() if v is not None)
    return f"{name}({shown})"


def _brief(value: object) -> str:
    text = f"{value:.12g}" if isinstance(value, float) else " ".join(str(value).split())
    return text if len(text) <= _LONGEST_PARAMETER else f"{text[: _LONGEST_PARAMETER - 3]}..."


def steady_state(output: Output, problem: Problem, policy: Policy) -> SteadyState | None:
    if not problem.criterion.long_run:
        return None
    return output.optional(
        "The long-run rates", lambda: queries.steady_state(policy.mdp, policy, per=problem.per)
    )


def baseline_scores(request: Request, output: Output) -> dict[str, Score]:
    """Return the baselines that could be evaluated, each at caps that are high enough for it."""

    def scored(name: str) -> Score:
        found = baseline(request, request.posed(), name)
        found.occupation()  # these may fail, which `optional` must see
        found.cap_notes()
        return found

    scores = {}
    for name in request.built.mdp.baselines:
        if score := output.optional(f"The baseline {name}", partial(scored, name)):
            scores[name] = score
        if score and score.unfair:
            output.note(f"The baseline {name} uses the hidden state, which no controller can see.")
    return scores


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


def add_caveats(report: Report, best: Solution) -> None:
    """Add what a restriction or the caps may change, to a report that rests on this optimum."""
    restriction = problems.restriction_note(problems.problem_of(best))
    report.notes += [restriction, problems.cap_check(best._cap_notes)]
    report.data |= {"growth": best.growth and asdict(best.growth), "caps": best.caps}


def add_long_run(report: Report, problem: Problem, steady: SteadyState | None) -> None:
    """Put the long-run rates beside those of the report, and explain them before its notes."""
    criterion = problem.criterion
    columns = {criterion.column_title: report.data["rates"]}
    notes: list[str | Check | None] = [criterion.conversion_note]
    if steady and "Long run" not in columns:
        columns["Long run"] = steady.rates
        notes.append(Check("The effect of the caps", partial(_long_run_caps, problem, steady)))
    if steady and mdps.has_feature(problem.mdp, "age"):
        ages = {share: steady.age_percentile(share) for share in (50, 90, 95, 99)}
        shown = ", ".join(f"{share}%: {age:g}" for share, age in ages.items())
        notes.append(f"Age percentiles in the long run: {shown}")
        report.data["age_percentiles"] = ages
    report.tables["rates"] = problems.rates_table(problem.mdp, criterion.unit_title, columns)
    report.notes[:0] = notes
    report.data["long_run"] = columns.get("Long run")


def _long_run_caps(problem: Problem, steady: SteadyState) -> Report:
    if not reductions.caps_of(problem.mdp):
        return Report()
    long_run = replace(problem.on(steady.policy.mdp), criterion=problems.Average(), constraints=())
    return Report(notes=[reductions.long_run_note(reductions.score(long_run, steady.policy))])


def add_randomized(report: Report, policy: Policy) -> None:
    """List the states in which the policy randomises, before the report's last note."""
    found = [_state_data(policy, number) for number in mdps.randomized_states(policy)]
    notes = [f"The policy randomises in {counted(len(found), 'state')}:"] if found else []
    notes += [f"  {e['state']}: {_actions_text(e['actions'])}" for e in found[:_MOST_RANDOMIZED]]
    if len(found) > _MOST_RANDOMIZED:
        notes.append("  and more, which --json lists")
    report.notes[-1:-1] = notes
    report.data["randomized"] = found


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
    rows = [[e["state"], numbers.percent(e["share"]), _actions_text(e["actions"])] for e in found]
    table = Table(["Most visited states", "Share", "Action"], rows, text=(0, 2))
    if legend := mdps.origin_of(mdp).legend:
        table.footnotes = [legend]
    output.show(Report(tables={"states": table}, data={"most_visited": found}))


def draw_policy(steady: SteadyState | None, path: str) -> None:
    if steady is None:
        raise SolverFailed(
            f"{path} was not drawn, as it needs the long-run distribution, which is not available"
        )

    axes = plots.panels(1 + mdps.has_feature(steady.policy.mdp, "age"), 2, (6.2, 4.6))
    for draw, ax in zip((plots.policy, plots.age_distribution), axes, strict=False):
        draw(steady, ax)
    plots.save(axes[0], path)


def draw_actions(best: Solution, path: str, **choices: Any) -> None:
    plots.save(plots.actions(best, plots.panel(6.2, 4.6), **choices), path)


def _state_data(policy: Policy, number: int) -> dict[str, Any]:
    actions = {mdps.label(a): p for a, p in policy._actions_at(number).items()}
    return {"state": policy.mdp.states.label_of(number), "actions": actions}


def _actions_text(actions: Mapping[str, float]) -> str:
    return ", ".join(name if p == 1 else f"{name} {p:.6g}" for name, p in actions.items())
