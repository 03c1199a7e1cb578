"""What a policy achieves in a problem, and the attributes and the wording that results share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from aoilp._runtime import numbers
from aoilp._runtime.arrays import Floats, Ints, frozen
from aoilp._runtime.lazy import Lazy
from aoilp._runtime.report import Check, Report, Reported, Table
from aoilp._runtime.text import rates_text
from aoilp.chains import Occupation, Values
from aoilp.mdp import MDP, Policy, layout_of, origin_of, underlying
from aoilp.problems._problem import Problem


class CapNotes(NamedTuple):
    """What a result says about its caps.

    Attributes:
        warning: Set if a cap may change the objective or a constrained rate.
        other_rates: Set if a cap may change only some other rate.
        settled: Names the caps that aoilp chose, if there is no warning.
    """

    warning: str | None = None
    other_rates: str | None = None
    settled: str | None = None

    @property
    def remarks(self) -> list[str]:
        return [note for note in (self.settled, self.warning, self.other_rates) if note]


NO_CAP_NOTES = Lazy.of(CapNotes())


@dataclass(frozen=True, eq=False)
class Score:
    """A policy as it runs on ``problem.mdp``, which a reduction may have made for it.

    Each part is computed when it is first read.

    Attributes:
        unfair: Why the policy is not among those that the optimum is compared with, or None.
        as_given: If the policy was given on another MDP, that policy, and for each state here the
            number of its state there.
    """

    problem: Problem
    policy: Policy
    occupation: Lazy[Occupation]
    cap_notes: Lazy[CapNotes] = NO_CAP_NOTES
    unfair: str | None = None
    as_given: tuple[Policy, Ints] | None = None

    @classmethod
    def of(cls, problem: Problem, policy: Policy) -> "Score":
        return cls(problem, policy, Lazy(problem.occupation, policy))

    @property
    def objective(self) -> float:
        return self.problem.objective(self.occupation())

    @cached_property
    def rates(self) -> dict[str, float]:
        return self.problem.rates(self.occupation())

    @property
    def meets_constraints(self) -> bool:
        return self.problem.meets_constraints(self.occupation())

    @property
    def caps(self) -> dict[str, int]:
        return origin_of(underlying(self.problem.mdp)).caps_by_name

    @property
    def cap_warning(self) -> str | None:
        return self.cap_notes().warning


class Answer(Reported):
    """A result that repeats its criterion, as the arguments of `solve` give it.

    Attributes:
        discount: The discount, or None if there is none.
        horizon: The number of slots, or None.
        total: Whether the criterion is the undiscounted sum of a process that ends.
        per: The objective and the rates are per unit of this metric, or per slot if it is None.
    """

    _problem: Problem

    @property
    def discount(self) -> float | None:
        return self._problem.criterion.options.get("discount")

    @property
    def horizon(self) -> int | None:
        return self._problem.criterion.options.get("horizon")

    @property
    def total(self) -> bool:
        return self._problem.criterion.options.get("total", False)

    @property
    def per(self) -> str | None:
        return self._problem.per


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evaluation(Answer):
    """What a policy achieves. It also has the ``discount``, ``horizon``, ``total`` and ``per``.

    Attributes:
        objective: From the start: the expected sum, or the long-run mean.
        caps: For each field whose cap aoilp chose, that cap.
    """

    policy: Policy
    objective: float
    caps: Mapping[str, int] = field(default_factory=dict)
    _problem: Problem
    _rates: Lazy[Mapping[str, float]]
    _values: Lazy[Values]
    _cap_notes: Lazy[CapNotes] = NO_CAP_NOTES

    @property
    def metric(self) -> str:
        """The metric that ``objective`` and ``values`` measure."""
        return self._problem.metric

    @property
    def cap_warning(self) -> str | None:
        """Why a cap on some field may change this result, or None."""
        return self._cap_notes().warning

    @property
    def rates(self) -> Mapping[str, float]:
        """The rate of every metric under the same criterion."""
        return self._rates()

    @cached_property
    def values(self) -> Floats:
        """Shape (S,): the objective from each state. Computed when first asked for."""
        return frozen(self._problem.criterion.objectives(self._values()))

    @cached_property
    def relative_values(self) -> Floats:
        """Shape (S,): the values less that of the start; under the average criterion, the bias."""
        relative = self._values().relative
        return frozen(relative - layout_of(self.policy.mdp).from_start(relative))

    def _report(self) -> Report:
        report = outcome_report(self._problem, self.objective, self.rates)
        report.title = f"Evaluation: the {objective_text(self._problem)}"
        report.notes = [cap_check(self._cap_notes)]
        return report


def problem_of(result: Answer) -> Problem:
    return result._problem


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
    facts = {"Result": f"{problem.metric} {numbers.number(objective)}"}
    table = rates_table(problem.mdp, criterion.unit_title, {criterion.column_title: rates})
    data = {"objective": objective, "rates": rates}
    return Report(facts=facts, tables={"rates": table}, data=data)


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
