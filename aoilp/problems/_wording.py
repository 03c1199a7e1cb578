"""The parts of a report that the results of a problem share."""

from collections.abc import Callable, Mapping

from aoilp._runtime import numbers
from aoilp._runtime.report import Check, Report, Table
from aoilp._runtime.text import rates_text
from aoilp.mdp import MDP, origin_of
from aoilp.problems._problem import Problem
from aoilp.problems._score import CapNotes


def objective_text(problem: Problem) -> str:
    discount = f" (discount {problem.discount:.12g})" * (problem.discount < 1)
    return problem.criterion.objective_text(problem.metric) + discount


def goal_text(problem: Problem) -> str:
    goal = f"the {'least' if problem.sign > 0 else 'greatest'} {objective_text(problem)}"
    constraints = " and ".join(map(str, problem.constraints))
    return f"{goal}, with {constraints}" if constraints else goal


def restriction_text(problem: Problem) -> str:
    side = "an upper" if problem.sign > 0 else "a lower"
    restriction = origin_of(problem.mdp).restriction
    return f"only {side} bound on the full model's optimum, as {restriction} excludes some policies"


def restriction_note(problem: Problem) -> str | None:
    is_restricted = origin_of(problem.mdp).restriction
    return f"The best objective here is {restriction_text(problem)}." if is_restricted else None


def outcome_report(problem: Problem, objective: float, rates: Mapping[str, float]) -> Report:
    """Report a policy's exact objective and rates."""
    criterion = problem.criterion
    return Report(
        facts={"Result": f"{problem.metric} {numbers.number(objective)}"},
        tables={
            "rates": rates_table(problem.mdp, criterion.unit_title, {criterion.column_title: rates})
        },
        data={"objective": objective, "rates": rates},
    )


def rates_table(mdp: MDP, unit: str, columns: Mapping[str, Mapping[str, float]]) -> Table:
    """List each metric's rates, with its meaning if the model gives any."""
    first, meanings = next(iter(columns.values())), origin_of(mdp).meanings
    shown = {**columns, "Meaning": meanings} if meanings else columns
    rows = [[name, *(column.get(name, "") for column in shown.values())] for name in first]
    brief = {"Rates": rates_text(first)}
    return Table([unit, *shown], rows, text=(0, len(columns) + 1), brief=brief)


def cap_check(find: Callable[[], CapNotes]) -> Check:
    """Say how far the caps were raised, and what they may change."""

    def run() -> Report:
        found = find()
        data = {"cap_warning": found.warning} if found.warning else {}
        return Report(notes=[*found.remarks], data=data)

    return Check("The effect of the caps", run)
