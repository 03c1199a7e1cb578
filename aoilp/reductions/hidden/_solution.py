"""The result of a solve with hidden state: a finite-state controller to report on and to run."""

from dataclasses import dataclass, fields, replace
from typing import Any, NoReturn

import numpy as np

from aoilp._runtime import numbers
from aoilp._runtime.arrays import Ints
from aoilp._runtime.failures import suppress_solver_failure
from aoilp._runtime.lazy import Lazy
from aoilp._runtime.report import Report
from aoilp._runtime.text import counted
from aoilp.chains import Occupation
from aoilp.errors import InvalidInput
from aoilp.mdp import Policy, layout_of, origin_of, underlying
from aoilp.problems import Criterion, Discounted, Problem, Score, restriction_note
from aoilp.reductions.hidden._beliefs import beliefs_of
from aoilp.reductions.hidden._closed_loop import ClosedLoop, ControllerTransitions, closed_loop
from aoilp.solvers import Certificate, Controller, Solution

# An excess is relative to the level plus the rate, so 0.005 is about 1% of the level.
_PRACTICAL_SLOTS, _NOTICEABLE_EXCESS = 100_000, 0.005


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ControllerSolution(Solution):
    """A solution whose ``mdp`` has beliefs as its states, and whose ``policy`` acts on beliefs.

    The objective and the rates are those of the controller on the true model. ``_relaxed`` is the
    solution of ``mdp`` as an ordinary MDP, and has the same policy.
    """

    _delay_note: Lazy[str | None]

    def controller(self, seed: int = 0) -> Controller:
        return BeliefController(self.policy, self._problem.criterion, seed)

    def _visited_states(self) -> Ints:
        """A controller does not follow the transitions of its MDP."""
        return np.flatnonzero(layout_of(self.mdp).per_state(self.occupation))

    def _report(self) -> Report:
        report = super()._report()
        report.notes[-1:-1] = [self._delay_note(), restriction_note(self._problem)]
        return report

    def _size(self) -> str:
        states = counted(underlying(self.mdp).n_states, "true state")
        return f"{states} and {counted(self.mdp.n_states, 'belief')}"

    def _method_text(self) -> str:
        return f"{self.method}: policy iteration on {self.mdp.n_states:,} beliefs"

    def _proof_facts(self) -> dict[str, str]:
        assert self.full_knowledge is not None
        value, ideal = map(numbers.number, (self.objective, self.full_knowledge))
        verdict = "" if self._is_certified else ", NOT within the tolerance"
        return {
            "Controller": f"{self.metric} {value}, evaluated exactly{verdict}",
            "Proof": self._proof_text("controller"),
            "Full knowledge": f"{self.metric} {ideal}, the optimum with nothing hidden",
        }


def controller_solution(
    relaxed: Solution,
    policy: Policy,
    loop: Problem,
    occupation: Occupation,
    certificate: Certificate,
    full_knowledge: float,
) -> ControllerSolution:
    """``loop`` is the problem on the closed loop, where ``policy`` has this ``occupation``."""
    assert isinstance(loop.mdp, ClosedLoop)
    pairs = loop.mdp.states.belief_pairs[occupation.pairs]
    on_beliefs = np.bincount(pairs, occupation.weights).astype(np.float64)
    return with_true_results(
        relaxed,
        replace(loop, mdp=relaxed.mdp),
        objective=min(max(loop.objective(occupation), certificate.lower), certificate.upper),
        certificate=certificate,
        full_knowledge=full_knowledge,
        _rates=Lazy.of(loop.rates(occupation)),
        _occupation=Lazy.of(Occupation.of_dense(on_beliefs)),
        _score=Lazy(Score, loop, policy, Lazy.of(occupation)),
        _delay_note=Lazy(_delay_note, loop, policy),
    )


def _delay_note(loop: Problem, policy: Policy) -> str | None:
    """Return a warning if a run of practical length clearly violates a long-run constraint."""
    if loop.discount < 1 or not loop.constraints:
        return None
    early = replace(loop, criterion=Discounted(1 - 1 / _PRACTICAL_SLOTS))
    with suppress_solver_failure():
        occupation = early.occupation(policy)
        if (excess := early.excess(occupation)).max() > _NOTICEABLE_EXCESS:
            constraint = loop.constraints[int(excess.argmax())]
            return (
                f"The controller meets {constraint} only in the very long run, because it "
                "rarely switches between its two modes of behaviour. In about the first "
                f"{_PRACTICAL_SLOTS:,} slots, the expected rate is "
                f"{early.rate(occupation, constraint.metric):.4g}. Use a discount, or a larger "
                "tolerance."
            )
    return None


def delay_note_of(solution: Solution) -> str | None:
    return solution._delay_note() if isinstance(solution, ControllerSolution) else None


def with_true_results(relaxed: Solution, problem: Problem, **results: Any) -> ControllerSolution:
    """``problem`` has the true constraints, whose levels may have been shifted in ``relaxed``."""
    shared = {field.name: getattr(relaxed, field.name) for field in fields(Solution)}
    own: dict[str, Any] = {
        "_problem": problem,
        "_relaxed": relaxed,
        "_values": Lazy(_no_values),
        "_score": Lazy(_in_closed_loop, problem, relaxed.policy),
    }
    return ControllerSolution(**shared | own | results)


def _in_closed_loop(problem: Problem, controller: Policy) -> Score:
    loop = closed_loop(controller)
    return Score.of(problem.on(loop.mdp), loop)


def _no_values() -> NoReturn:
    raise InvalidInput(
        "a controller's values depend on the true state as well as the belief; call "
        "evaluate(best.mdp, best) to get them for each pair of a true state and a belief"
    )


class BeliefController(Controller):
    def __init__(self, _policy: Policy, _criterion: Criterion, _seed: int) -> None:
        super().__init__(_policy, _criterion, _seed)
        self._moves = ControllerTransitions(_policy.mdp)
        self._pair, self._number = -1, -1
        self._outcomes: dict[tuple[int, int], tuple[list[tuple[int, int]], list[float]]] = {}

    @property
    def belief(self) -> Any:
        return self._policy.mdp.states[self._number] if self._number >= 0 else None

    def __call__(self, observation: Any) -> Any:
        beliefs = beliefs_of(self._policy.mdp)
        seen = beliefs.observations.number(observation, bool(origin_of(beliefs.truth).caps))
        if (key := (self._pair, seen)) not in self._outcomes:
            self._outcomes[key] = self._listed(seen)
        self._number, self._pair = self._drawn(*self._outcomes[key])
        return layout_of(self._policy.mdp).action_of(self._pair)

    def _listed(self, seen: int) -> tuple[list[tuple[int, int]], list[float]]:
        """Return the possible (next belief, pair) outcomes, and their cumulative probabilities."""
        row = self._moves.matrix[self._moves.rows(np.array([self._pair]), np.array([seen]))]
        probabilities = {
            (number, pair): probability * own
            for number, probability in zip(row.indices.tolist(), row.data.tolist(), strict=True)
            for pair in layout_of(self._policy.mdp).pairs_of(number)
            if (own := self._policy.probabilities[pair])
        }
        return list(probabilities), np.cumsum(list(probabilities.values())).tolist()
