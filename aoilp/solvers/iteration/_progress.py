"""When policy iteration stops, and when it needs another evaluator."""

import numpy as np

from aoilp._runtime.tolerances import TIE_SHARE
from aoilp.chains import EvaluatorStatus
from aoilp.solvers.iteration._bellman import Accuracy, Improvement, Iterate
from aoilp.solvers.iteration._policy_evaluation import EvaluationResult, Target

# The values have stalled unless their change falls tenfold within this many rounds (benchmark
# `shared-queue`).
_PATIENCE = 6
# If over 1% of the states change action, the round counts as only a quarter of one of those rounds
# (benchmark `grid`).
_MANY_SWITCHES, _WHILE_SWITCHING = 0.01, 0.25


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
