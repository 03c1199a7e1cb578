"""The result of a solve, and running its policy in a user's own simulator or device."""

from bisect import bisect
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from aoilp._runtime import checks, numbers
from aoilp._runtime.arrays import Floats, Ints, frozen
from aoilp._runtime.lazy import Lazy
from aoilp._runtime.report import Report, attributes
from aoilp._runtime.text import counted
from aoilp.chains import Occupation, chain_of
from aoilp.mdp import MDP, Policy, origin_of
from aoilp.problems import (
    Constraint,
    Criterion,
    Evaluation,
    Problem,
    Score,
    goal_text,
    problem_of,
    restriction_text,
)
from aoilp.solvers._certificate import Certificate


class Controller:
    """``act(observation)`` returns an action. Call it once in each slot, from the first.

    Where nothing is hidden, the observation is the state.

    Attributes:
        belief: With hidden state, the belief on which the last action was based.
    """

    belief: Any = None

    def __init__(self, _policy: Policy, _criterion: Criterion, _seed: int) -> None:
        self._policy, self._criterion, self._slot = _policy, _criterion, 0
        self._random = np.random.default_rng(checks.integer("seed", _seed, least=0))

    def __call__(self, observation: Any) -> Any:
        probabilities = self._policy[self._criterion.state_in_slot(self._slot, observation)]
        self._slot += 1
        return self._drawn(list(probabilities), np.cumsum(list(probabilities.values())).tolist())

    def _drawn(self, outcomes: Sequence[Any], cumulative: list[float]) -> Any:
        return outcomes[bisect(cumulative, self._random.random(), hi=len(outcomes) - 1)]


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

    def _report(self) -> Report:
        """Its last note is the check of the caps."""
        report, problem = super()._report(), self._problem
        doubt = "" if self._is_certified else "; not proven optimal"
        report.title = f"Solution: {goal_text(problem)}; {self._size()}{doubt}"
        report.facts = {"Method": self._method_text(), **self._proof_facts()}
        if self._is_certified:
            report.notes[:0] = map(self._binding_note, problem.constraints)
        report.data |= attributes(self, "method", "backend", "solver", "warm_started")
        report.data |= attributes(self, "prices", "binding", "full_knowledge", "caps")
        report.data |= {
            "certified": self._is_certified,
            "certificate": asdict(self.certificate),
            "growth": self.growth and asdict(self.growth),
        }
        return report

    def _size(self) -> str:
        return counted(self.mdp.n_states, "state")

    def _method_text(self) -> str:
        if self.method == "opi":
            return "opi: optimistic policy iteration"
        if self.backend:
            through = "" if self.backend == "highs" else f" through {self.backend}"
            start = "policy iteration's answer" if self.warm_started else "scratch"
            return f"{self.method} linear program on {self.solver}{through}, started from {start}"
        if self.prices:
            return f"{self.method}: compiled policy iteration and column generation"
        return f"{self.method}: {self._problem.criterion.unconstrained_method}"

    def _proof_facts(self) -> dict[str, str]:
        value = numbers.number(self.objective)
        if not self._is_certified:
            lower, upper = self.certificate.lower, self.certificate.upper
            between = f"from {numbers.rounded_down(lower)} to {numbers.rounded_up(upper)}"
            return {
                "Best found": f"{self.metric} {value}, which is NOT proven optimal",
                "Proof": f"the best policy{self._scope()} has an objective {between} {self._gap()}",
            }
        proof = self._proof_text("policy")
        if self.restriction:
            return {"Bound": f"{value}, {restriction_text(self._problem)}", "Proof": proof}
        return {"Optimum": f"{self.metric} {value}", "Proof": proof}

    def _proof_text(self, rival: str) -> str:
        lower, upper = self.certificate.lower, self.certificate.upper
        bound = numbers.rounded_up(upper) if self.maximized else numbers.rounded_down(lower)
        return f"no {rival}{self._scope()} does better than {bound} {self._gap()}"

    def _scope(self) -> str:
        """Return the words that say which policies the proof covers."""
        scope = " of the capped model" * bool(self.caps or self.cap_warning)
        scope += f" allowed by {self.restriction}" * bool(self.restriction)
        return scope + " that meets the constraints" * bool(self.prices)

    def _gap(self) -> str:
        return f"(relative gap {numbers.gap(self.certificate.gap)})"

    def _binding_note(self, constraint: Constraint) -> str:
        """If a metric has both a budget and a floor, only the one nearer to its rate can bind."""
        metric = constraint.metric
        levels = [kind[metric] for kind in (self.budgets, self.floors) if metric in kind]
        nearest = min(levels, key=lambda level: abs(level - self.rates[metric]))
        if metric not in self.binding or constraint.level != nearest:
            return f"{constraint} does not bind."
        return (
            f"{constraint} binds. Its price is {self.prices[metric]:.7g}: the objective improves "
            "by this much per unit of relaxation."
        )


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


def occupation_in(solution: Solution) -> Occupation:
    return solution._occupation()


def uncertified(solution: Solution) -> Solution:
    """Mark a solution whose bounds are too far apart for it to be called optimal."""
    return replace(solution, _is_certified=False)


def scale_of(solution: Solution) -> float:
    """Return the number that the gap is relative to; see `Certificate`."""
    problem = problem_of(solution)
    return problem.scale(solution._occupation()) * problem.criterion.span
