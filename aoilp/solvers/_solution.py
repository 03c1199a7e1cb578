"""The result of a solve."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from aoilp._runtime.arrays import Floats, frozen
from aoilp._runtime.lazy import Lazy
from aoilp._runtime.text import counted, criterion_text, rates_text
from aoilp.chains import Evaluation, Occupation, Values
from aoilp.lp import Problem, pose
from aoilp.mdp import MDP, origin_of
from aoilp.solvers._certificate import Certificate


@dataclass(frozen=True)
class Growth:
    """How `grow` ended: evidence that a cap no longer matters, and no proof.

    Attributes:
        parameter: The parameter that was raised.
        value: Its value in the solution.
        change: The greatest relative change, of the objective or a bounded rate, in the last step.
    """

    parameter: str
    value: int | float
    change: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(Evaluation):
    """An optimal policy with its proof. It has all that an `Evaluation` of the policy has, and:

    Attributes:
        maximized: Whether the objective was maximised.
        budgets: The upper bounds on rates.
        floors: The lower bounds on rates.
        prices: For each bounded metric, the gain in the objective per unit of relaxation.
        binding: The bounded metrics whose rate is at its bound.
        method: The method that ran; never ``auto``.
        backend: The back end of an LP method, else None.
        solver: The LP solver, else None.
        warm_started: Whether the solver was given a basis.
        pivots: The simplex iterations that HiGHS took, where it is the back end.
        growth: Set by `grow`.
    """

    maximized: bool
    budgets: Mapping[str, float]
    floors: Mapping[str, float]
    prices: Mapping[str, float]
    binding: tuple[str, ...]
    certificate: Certificate
    method: str
    backend: str | None = None
    solver: str | None = None
    warm_started: bool = False
    pivots: int | None = None
    growth: Growth | None = None
    _occupation: Lazy[Occupation]

    @property
    def mdp(self) -> MDP:
        return self.policy.mdp

    @property
    def restriction(self) -> str | None:
        """What cut the model down, such as ``max_updates=2``, or None.

        If set, the policy is one of the full model, whose optimum may be better.
        """
        return origin_of(self.mdp).restriction

    @property
    def scenario(self) -> dict[str, dict[str, Any]]:
        """The model's parameters under ``model``, and the problem solved under ``solve``."""
        criterion = {"average": True} if self.discount is None else {"discount": self.discount}
        goal = {"maximize" if self.maximized else "minimize": self.metric}
        bounds = {"budgets": dict(self.budgets), "floors": dict(self.floors)}
        per = {"per": self.per} if self.per else {}
        return {
            "model": dict(origin_of(self.mdp).parameters),
            "solve": {**criterion, **goal, **bounds, **per},
        }

    @cached_property
    def occupation(self) -> Floats:
        """Shape (L,): the weight of each pair from the start. It sums to 1."""
        return frozen(self._occupation().dense(self.mdp.n_pairs))

    def __repr__(self) -> str:
        lines = [
            f"Solution: {'greatest' if self.maximized else 'least'} "
            f"{criterion_text(self.discount)} {self.metric} {self.objective:.9g}",
            f"  {counted(self.mdp.n_states, 'state')}, method {self.method}, "
            f"relative gap {self.certificate.gap:.0e}",
            f"  rates: {rates_text(self.rates)}",
        ]
        if self.prices:
            lines.append(f"  prices: {rates_text(self.prices)}")
        if self.restriction:
            side = "a lower" if self.maximized else "an upper"
            lines.append(
                f"  under {self.restriction}: only {side} bound on the full model's optimum"
            )
        return "\n".join(lines)


def assemble_solution(
    *,
    rates: Lazy[Mapping[str, float]],
    values: Lazy[Values],
    occupation: Lazy[Occupation],
    **fields: Any,
) -> Solution:
    return Solution(_rates=rates, _values=values, _occupation=occupation, **fields)


def values_in(solution: Solution) -> Values:
    return solution._values()


def occupation_in(solution: Solution) -> Occupation:
    return solution._occupation()


def problem_of(solution: Solution) -> Problem:
    return pose(solution.mdp, **solution.scenario["solve"])
