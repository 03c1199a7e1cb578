"""Modified policy iteration: the loop of evaluation and improvement, for a single gain.

See Puterman and Shin, "Modified policy iteration algorithms for discounted Markov decision
problems", 1978. This loop differs in two ways. It improves by Gauss-Seidel sweeps, which carry a
change across many states at once. And it evaluates only as accurately as the next improvement
needs, with the evaluator that `aoilp.chains.EvaluatorChooser` selects, which may be an exact one.

Nothing here is proven. `_iterative_refinement` checks the result.
"""

from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto
from itertools import count

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, largest
from aoilp._runtime.tolerances import RARE_ANCHOR, SPLIT_VALUES, SWEEP_NOISE, TIE_SHARE
from aoilp.chains import SWEEP_WORK, EvaluatorStatus, Region
from aoilp.mdp import MDP, layout_of
from aoilp.solvers.iteration._bellman import Accuracy, Iterate, Sweeper
from aoilp.solvers.iteration._policy_evaluation import EvaluationResult, PolicyEvaluator

# An evaluator is replaced unless the values' change falls tenfold within this many rounds
# (benchmark `shared-queue`).
_PATIENCE = 6
# If over 1% of the states change action, the round counts as only a quarter of one of those rounds
# (benchmark `grid`).
_MANY_SWITCHES, _WHILE_SWITCHING = 0.01, 0.25
# Improvement may take this share of the evaluation's work (benchmarks `grid`, `version-age`).
_IMPROVING = 0.25
_MOST_ROUNDS = 10_000
# The fixed overhead of a sweep in units of work, and the most sweeps in one improvement.
_CALL_WORK, _MOST_SWEEPS = 5e4, 200


class StopReason(Enum):
    """Why the loop stopped."""

    FINISHED = auto()  # converged or stalled; the proven bounds show which
    SEVERAL_GAINS = auto()


class PolicyIterationLoop:
    """Each solve starts from the result of the last one, which is the iterate ``at``."""

    def __init__(self, mdp: MDP, discount: float) -> None:
        self.at = Iterate.blank(mdp, discount)
        self.evaluator, self._sweeper = PolicyEvaluator(mdp, discount), Sweeper(mdp)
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
    ) -> StopReason:
        """Iterate until ``at`` is within ``accuracy``, or no evaluator makes progress.

        ``may_have_several_gains`` is called only when an evaluation is hard, or its values suggest
        several gains. If it returns True, the loop stops.
        """
        at, evaluator = at or self.at, self.evaluator
        seen: set[int] = set()
        goal, reduction, mark, waited = 0.0, 0.0, np.inf, 0.0
        for number in range(_MOST_ROUNDS):
            evaluation = self._evaluate(at, cost, goal, reduction)
            is_exact = evaluation.status is EvaluatorStatus.EXACT
            is_hard = has_several_gains(at, cost) if is_exact else not evaluator.is_cheap
            if is_hard and may_have_several_gains():
                return StopReason.SEVERAL_GAINS
            if is_exact:
                # Rounding can make the policies cycle. Stop, and let the bounds judge the result.
                if (key := hash(at.choice.tobytes())) in seen:
                    return StopReason.FINISHED
                seen.add(key)
                goal = accuracy.goal(at.rate)
            change = self._improve(at, cost, TIE_SHARE * goal, evaluation)
            goal = accuracy.goal(at.rate)
            watch.checkpoint(f"Solving: round {number + 1}, values move by {change:.0e}")
            # No residual exceeds the greatest change of the last sweep.
            if (not self._switches) if is_exact else change <= goal:
                return StopReason.FINISHED
            if is_exact:
                continue
            if not np.isfinite(change):
                at.forget_values()
                goal, waited = 0.0, _PATIENCE
            elif change < mark / 10:
                mark, waited = change, 0.0
            else:
                is_switching = self._switches > _MANY_SWITCHES * len(at.choice)
                waited += _WHILE_SWITCHING if is_switching else 1
            if waited >= _PATIENCE or evaluation.status is EvaluatorStatus.REFUSED:
                mark, waited = np.inf, 0.0
                if not evaluator.escalate():
                    break
            reduction = goal / change
        return StopReason.FINISHED

    def improve(self, cost: Floats, rounds: int, region: Region | None) -> None:
        """Move towards the optimum for a new cost, with no promise of reaching it."""
        for _ in range(rounds):
            evaluation = self._evaluate(self.at, cost, 0.0, 0.0, region)
            self._improve(self.at, cost, SWEEP_NOISE * abs(self.at.rate), evaluation)

    def _evaluate(
        self, at: Iterate, cost: Floats, goal: float, reduction: float, region: Region | None = None
    ) -> EvaluationResult:
        if not self._has_policy:
            return EvaluationResult(EvaluatorStatus.IMPROVED, 0.0)
        return self.evaluator.evaluate(at, cost, goal, reduction, self._switches, region)

    def _improve(
        self, at: Iterate, cost: Floats, tie: float, evaluation: EvaluationResult
    ) -> float:
        """Sweep forwards and backwards while actions change, for a share of the evaluation's work.

        After an exact evaluation, the values are left as they are, and the current action wins
        ties. Return the largest change of a value in the last sweep.
        """
        pinned = -1
        if is_exact := evaluation.status is EvaluatorStatus.EXACT:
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
            change, switches = self._sweeper.sweep(at, cost, tie, number, is_exact, pinned)
            self._switches = max(self._switches, switches)
            idle = 0 if switches else idle + 1
            if idle > min(number, 1) or number + 1 > most:
                break
        return change


def has_several_gains(at: Iterate, cost: Floats) -> bool:
    """Say whether the values show a long-run gain that differs between states."""
    return at.discount == 1 and largest(at.relative) > SPLIT_VALUES * largest(cost)


def _centre(at: Iterate) -> None:
    """Shift the values to be 0 at the start, since a large offset would cost them digits."""
    if RARE_ANCHOR * abs(offset := layout_of(at.mdp).from_start(at.relative)) > abs(at.rate):
        at.relative -= offset
        at.gain += (1 - at.discount) * offset
