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

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, largest
from aoilp._runtime.tolerances import RARE_ANCHOR, SPLIT_VALUES, SWEEP_NOISE
from aoilp.chains import SWEEP_WORK, EvaluatorStatus, Region
from aoilp.mdp import MDP, layout_of
from aoilp.solvers.iteration._bellman import Accuracy, BellmanOperator, Improvement, Iterate
from aoilp.solvers.iteration._policy_evaluation import EvaluationResult, PolicyEvaluator, Target
from aoilp.solvers.iteration._progress import Progress

# Improvement may take this share of the evaluation's work (benchmarks `grid`, `version-age`).
_IMPROVING = 0.25
_MOST_ROUNDS = 10_000
# The fixed overhead of a sweep in units of work, and the most sweeps in one improvement.
_CALL_WORK, _MOST_SWEEPS = 5e4, 200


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
