"""The result of `evaluate`, and what it shares with the other results."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from aoilp._runtime.arrays import Floats, frozen
from aoilp._runtime.lazy import Lazy
from aoilp._runtime.report import Report, Reported
from aoilp.chains import Values
from aoilp.mdp import Policy, layout_of
from aoilp.problems._problem import Problem
from aoilp.problems._score import NO_CAP_NOTES, CapNotes
from aoilp.problems._wording import cap_check, objective_text, outcome_report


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


def cap_notes_of(result: Evaluation) -> CapNotes:
    return result._cap_notes()
