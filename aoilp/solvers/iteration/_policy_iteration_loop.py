"""Modified policy iteration: the loop of evaluation and improvement, for a single gain.

See Puterman and Shin, "Modified policy iteration algorithms for discounted Markov decision
problems", 1978. This loop differs in two ways. It improves by Gauss-Seidel sweeps, which carry a
change across many states at once. And it evaluates only as accurately as the next improvement
needs, with the evaluator that `aoilp.chains.EvaluatorChooser` selects, which may be an exact one.

`Progress` has the stopping rules. Nothing here is proven: `_iterative_refinement` does that.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import count

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, largest
from aoilp._runtime.tolerances import RARE_ANCHOR, SPLIT_VALUES, SWEEP_NOISE, TIE_SHARE
from aoilp.chains import SWEEP_WORK, EvaluatorStatus, Region
from aoilp.mdp import MDP, layout_of
from aoilp.solvers.iteration._bellman import Accuracy, BellmanOperator, Improvement, Iterate
from aoilp.solvers.iteration._policy_evaluation import EvaluationResult, PolicyEvaluator, Target

# Improvement may take this share of the evaluation's work (benchmarks `grid`, `version-age`).
_IMPROVING = 0.25
_MOST_ROUNDS = 10_000
# The fixed overhead of a sweep in units of work, and the most sweeps in one improvement.
_CALL_WORK, _MOST_SWEEPS = 5e4, 200
# The values have stalled unless their change falls tenfold within this many rounds (benchmark
# `shared-queue`).
_PATIENCE = 6
# If over 1% of the states change action, the round counts as only a quarter of one of those rounds
# (benchmark `grid`).
_MANY_SWITCHES, _WHILE_SWITCHING = 0.01, 0.25


class PolicyIterationLoop:
    """Each solve starts from the result of the last one, which is the iterate ``at``."""

    def __init__(self, mdp: MDP, discount: float) -> None:
        self.at = Iterate.blank(mdp, discount)
        self.evaluator, self._bellman = PolicyEvaluator(mdp, discount), BellmanOperator(mdp)
        self._switches, self._has_policy = 0, False

    def start_from(self, relative: Floats) -> None:
        """Take values that are nearly right, with a gain of 0."""
        self.at.gain, self.at.relative = 0.0, relative

    def solve(
        self,
        cost: Floats,
        accuracy: Accuracy,
        may_have_several_gains: Callable[[], bool] = lambda: False,
        at: Iterate | None = None,
    ) -> bool:
        """Iterate until ``at`` is within ``accuracy``, or no evaluator makes progress.

        ``may_have_several_gains`` is called only when an evaluation is hard, or its values suggest
        several gains. If it returns True, the loop gives up and returns False. Otherwise it has
        converged or stalled, and the proven bounds show which.
        """
        at = at or self.at
        progress = Progress(at, accuracy)
        for number in range(1, _MOST_ROUNDS + 1):
            evaluation = self._evaluate(at, cost, progress.target)
            if self._is_hard(at, cost, evaluation) and may_have_several_gains():
                return False
            if progress.is_cycling(evaluation):
                break
            improvement = self._improve(at, cost, evaluation, progress.tie(evaluation))
            watch.checkpoint(f"Solving: round {number}, values move by {improvement.change:.0e}")
            if progress.has_converged(evaluation, improvement):
                break
            if progress.has_stalled(evaluation, improvement) and not self.evaluator.escalate():
                break
        return True

    def improve(self, cost: Floats, rounds: int, region: Region | None) -> None:
        """Move towards the optimum for a new cost, with no promise of reaching it."""
        for _ in range(rounds):
            evaluation = self._evaluate(self.at, cost, Target(), region)
            self._improve(self.at, cost, evaluation, SWEEP_NOISE * abs(self.at.rate))

    def _evaluate(
        self, at: Iterate, cost: Floats, target: Target, region: Region | None = None
    ) -> EvaluationResult:
        if not self._has_policy:
            return EvaluationResult(EvaluatorStatus.IMPROVED, 0.0)
        return self.evaluator.evaluate(at, cost, target, self._switches, region)

    def _is_hard(self, at: Iterate, cost: Floats, evaluation: EvaluationResult) -> bool:
        return has_several_gains(at, cost) if evaluation.is_exact else not self.evaluator.is_cheap

    def _improve(
        self, at: Iterate, cost: Floats, evaluation: EvaluationResult, tie: float
    ) -> Improvement:
        """Sweep forwards and backwards while actions change, for a share of the evaluation's work.

        After an exact evaluation, the values are left as they are, and the current action wins
        ties. Return the change of the last sweep, and the most switches of any sweep.
        """
        pinned = -1
        if is_exact := evaluation.is_exact:
            # The gain is too high for the improved policy. Values would fall on each pass round a
            # cycle, and later sweeps would undo the first. Pinning the anchor's value prevents
            # that.
            at, pinned = replace(at, relative=at.relative.copy()), self.evaluator.anchor
        else:
            _centre(at)
        sweep_work = SWEEP_WORK * at.mdp.transitions.nnz + _CALL_WORK
        most = min(evaluation.work / sweep_work * _IMPROVING + is_exact, _MOST_SWEEPS)
        self._has_policy, self._switches, idle = True, 0, 0
        for number in count():
            change, switches = self._bellman.sweep(at, cost, tie, number, is_exact, pinned)
            self._switches = max(self._switches, switches)
            idle = 0 if switches else idle + 1
            if idle > min(number, 1) or number + 1 > most:
                break
        return Improvement(change, self._switches)


def has_several_gains(at: Iterate, cost: Floats) -> bool:
    """Say whether the values show a long-run gain that differs between states."""
    return at.discount == 1 and largest(at.relative) > SPLIT_VALUES * largest(cost)


def _centre(at: Iterate) -> None:
    """Shift the values to be 0 at the start, since a large offset would cost them digits."""
    if RARE_ANCHOR * abs(offset := layout_of(at.mdp).from_start(at.relative)) > abs(at.rate):
        at.relative -= offset
        at.gain += (1 - at.discount) * offset


class Progress:
    """The stopping rules of one solve, and the accuracy that its next evaluation needs.

    With exact evaluation, the loop ends when no action changes, or when rounding makes it cycle.
    Otherwise it ends when the values in ``at`` settle. If they stall, it needs another evaluator.

    Attributes:
        target: What the next evaluation should aim at.
    """

    def __init__(self, at: Iterate, accuracy: Accuracy) -> None:
        self._at, self._accuracy, self.target = at, accuracy, Target()
        self._evaluated: set[int] = set()
        self._change_to_beat, self._rounds_waited = np.inf, 0.0

    def is_cycling(self, evaluation: EvaluationResult) -> bool:
        """Note the policy if it was evaluated exactly, and say whether that has happened before."""
        if not evaluation.is_exact:
            return False
        is_known = (policy := hash(self._at.choice.tobytes())) in self._evaluated
        self._evaluated.add(policy)
        return is_known

    def tie(self, evaluation: EvaluationResult) -> float:
        """Return the margin by which an action must be better to replace another."""
        return TIE_SHARE * (self._goal() if evaluation.is_exact else self.target.goal)

    def has_converged(self, evaluation: EvaluationResult, improvement: Improvement) -> bool:
        """Update the goal, which follows the rate, and say whether it is met."""
        self.target.goal = self._goal()
        if evaluation.is_exact:
            return not improvement.switches
        return improvement.change <= self.target.goal  # no residual exceeds that change

    def has_stalled(self, evaluation: EvaluationResult, improvement: Improvement) -> bool:
        """Say whether the evaluator should be replaced. Values that overflowed start again at 0."""
        if evaluation.is_exact:
            return False
        if not np.isfinite(improvement.change):
            self._at.forget_values()
            self.target.goal, self._rounds_waited = 0.0, _PATIENCE
        elif improvement.change < self._change_to_beat:
            self._change_to_beat, self._rounds_waited = improvement.change / 10, 0.0
        else:
            is_switching = improvement.switches > _MANY_SWITCHES * len(self._at.choice)
            self._rounds_waited += _WHILE_SWITCHING if is_switching else 1
        self.target.reduction = self.target.goal / improvement.change
        if self._rounds_waited < _PATIENCE and evaluation.status is not EvaluatorStatus.REFUSED:
            return False
        self._change_to_beat, self._rounds_waited = np.inf, 0.0
        return True

    def _goal(self) -> float:
        return self._accuracy.goal(self._at.rate)
