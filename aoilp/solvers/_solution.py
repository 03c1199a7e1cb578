"""The result of a solve."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from aoilp._runtime.arrays import Floats, Ints, frozen
from aoilp._runtime.display import html_table
from aoilp._runtime.lazy import Lazy
from aoilp._runtime.text import counted, rates_text
from aoilp.chains import Occupation, Values, chain_of
from aoilp.mdp import MDP, Policy, origin_of
from aoilp.problems import Evaluation, Problem, Score, problem_of
from aoilp.solvers._acting import Controller
from aoilp.solvers._certificate import Certificate


@dataclass(frozen=True)
class Growth:
    """How `grow` ended. It is evidence that a cap no longer matters, but not proof.

    Attributes:
        parameter: The parameter that was raised last.
        value: Its value in the solution.
        change: The last step's greatest relative change in the objective or a constrained rate.
    """

    parameter: str
    value: int | float
    change: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(Evaluation):
    """An optimal policy with its proof. It has all that an `Evaluation` of the policy has, and:

    Attributes:
        prices: Each constrained metric's Lagrange multiplier: how much the objective improves for
            each unit by which the constraint is relaxed.
        binding: The metrics whose constraints hold with equality.
        method: The method that ran; never ``auto``.
        backend: The back end of an LP method, else None.
        solver: The LP solver, else None.
        warm_started: Whether the solver was given a basis.
        pivots: The simplex iterations that HiGHS took, where it is the back end.
        growth: Set by `grow`.
        full_knowledge: With hidden state, the optimum if the whole state were seen. Otherwise None.
    """

    certificate: Certificate
    prices: Mapping[str, float] = field(default_factory=dict)
    binding: tuple[str, ...] = ()
    method: str = "accelerated"
    backend: str | None = None
    solver: str | None = None
    warm_started: bool = False
    pivots: int | None = None
    growth: Growth | None = None
    full_knowledge: float | None = None
    _occupation: Lazy[Occupation]
    _score: Lazy[Score]
    _relaxed: "Solution | None" = None
    _is_certified: bool = True

    @property
    def maximized(self) -> bool:
        return self._problem.sign < 0

    @property
    def budgets(self) -> Mapping[str, float]:
        """The greatest rate allowed, for each metric with a budget."""
        return self._problem.budgets

    @property
    def floors(self) -> Mapping[str, float]:
        """The least rate allowed, for each metric with a floor."""
        return self._problem.floors

    @property
    def mdp(self) -> MDP:
        return self.policy.mdp

    @property
    def restriction(self) -> str | None:
        """The setting that restricted the model, such as ``max_updates=2``, or None.

        If it is set, the policy is valid in the full model too, but that model's optimum may be
        better.
        """
        return origin_of(self.mdp).restriction

    @property
    def scenario(self) -> dict[str, dict[str, Any]]:
        """The model's parameters under ``model``, and the problem solved under ``solve``."""
        goal = {"maximize" if self.maximized else "minimize": self.metric}
        constraints = {"budgets": dict(self.budgets), "floors": dict(self.floors)}
        return {
            "model": dict(origin_of(self.mdp).parameters),
            "solve": {**self._problem.criterion.options, **goal, **constraints},
        }

    @cached_property
    def occupation(self) -> Floats:
        """The occupation measure from the start: a weight for each of the L pairs, summing to 1.

        In a total it is the expected number of uses, and 0 for the pairs that are used for ever.
        """
        return frozen(self._occupation().dense(self.mdp.n_pairs))

    def controller(self, seed: int = 0) -> Controller:
        """Return ``act(observation) -> action``, to call once in each slot, from the first.

        It keeps its own memory, and draws any random choices from ``seed``.
        """
        return Controller(self.policy, self._problem.criterion, seed)

    def _visited_states(self) -> Ints:
        return chain_of(self.mdp, self.policy).states

    def _size(self) -> str:
        return counted(self.mdp.n_states, "state")

    def __repr__(self) -> str:
        lines = [
            f"Solution: {self._title()}",
            f"  {self._size()}, method {self.method}, relative gap {self.certificate.gap:.0e}",
            f"  rates: {rates_text(self.rates)}",
        ]
        if self.prices:
            lines.append(f"  prices: {rates_text(self.prices)}")
        return "\n".join(lines + [f"  {remark}" for remark in self._remarks()])

    def _repr_html_(self) -> str:
        proof = self.certificate
        facts: list[tuple[str, object]] = [
            ("Proven between", f"{proof.lower:.12g} and {proof.upper:.12g}"),
            ("Relative gap", f"{proof.gap:.0e}"),
            ("States", f"{self.mdp.n_states:,}"),
            *((f"{self._rate_title()}: {name}", rate) for name, rate in self.rates.items()),
            *((f"Price of {name}", price) for name, price in self.prices.items()),
            *(("Note", remark) for remark in self._remarks()),
        ]
        return html_table(f"The {self._title()}", facts)

    def _title(self) -> str:
        if not self._is_certified:
            return f"best policy found, not proven optimal: {self._headline()}"
        return f"{'greatest' if self.maximized else 'least'} {self._headline()}"

    def _remarks(self) -> Iterator[str]:
        if self.restriction:
            side = "a lower" if self.maximized else "an upper"
            yield f"under {self.restriction}: only {side} bound on the full model's optimum"
        yield from super()._remarks()


def solution_of(
    problem: Problem,
    policy: Policy,
    certificate: Certificate,
    occupation: Lazy[Occupation] | None = None,
    **known: Any,
) -> Solution:
    """Return the solution with this policy and proof. ``known`` sets any of its fields."""
    objective = known.pop("objective", certificate.solver_objective)
    return Solution(
        objective=min(max(objective, certificate.lower), certificate.upper),
        certificate=certificate,
        **(_implied_by(problem, policy, occupation) | known),
    )


def carried_over(found: Solution, problem: Problem, policy: Policy) -> Solution:
    """Turn the solution of an equivalent problem into one of ``problem``, with ``policy``."""
    return replace(found, **_implied_by(problem, policy))


def _implied_by(
    problem: Problem, policy: Policy, occupation: Lazy[Occupation] | None = None
) -> dict[str, Any]:
    """Return the fields of a `Solution` that follow from its policy."""
    occupation = occupation or Lazy(problem.occupation, policy)
    return {
        "policy": policy,
        "_problem": problem,
        "_occupation": occupation,
        "_rates": occupation.then(problem.rates),
        "_values": Lazy(problem.values, policy),
        "_score": Lazy(Score, problem, policy, occupation),
    }


def score_of(solution: Solution) -> Score:
    """Return the policy as it runs on the model, from which the effects of caps are judged."""
    return solution._score()


def relaxed_in(solution: Solution) -> Solution:
    """Return the solution of ``solution.mdp`` as an ordinary MDP, with the same policy."""
    return solution._relaxed or solution


def visited_states(solution: Solution) -> Ints:
    return solution._visited_states()


def values_in(solution: Solution) -> Values:
    return solution._values()


def occupation_in(solution: Solution) -> Occupation:
    return solution._occupation()


def uncertified(solution: Solution) -> Solution:
    """Mark a solution whose bounds are too far apart for it to be called optimal."""
    return replace(solution, _is_certified=False)


def scale_of(solution: Solution) -> float:
    """Return the number that the gap is relative to; see `Certificate`."""
    problem = problem_of(solution)
    return problem.scale(solution._occupation()) * problem.criterion.span
