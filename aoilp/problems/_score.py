"""What any policy achieves in a problem. Each part is computed when it is first read."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from aoilp._runtime.arrays import Ints
from aoilp._runtime.lazy import Lazy
from aoilp.chains import Occupation
from aoilp.mdp import Policy, origin_of, underlying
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
