"""Howard's policy iteration, with each policy evaluated by elimination.

The average criterion is taken as a discount within 1e-150 of 1, which subtraction-free elimination
handles like any other. No policy then needs its recurrent classes found: one that is worse than
the anchor's simply has huge values, and the next improvement leads away from it. Gauss-Seidel
sweeps in both directions do the improving, and carry a change many states further than one step.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, Ints, unsigned
from aoilp._runtime.tolerances import TIE_SHARE, VANISHING_LEAK
from aoilp.chains import MOST_WORK, SWEEP_WORK, Cycles, Plan, Planner
from aoilp.mdp import MDP, layout_of
from aoilp.solvers import _bellman as bellman
from aoilp.solvers._bellman import Accuracy, Iterate

_MOST_ROUNDS = 10_000
# An evaluation costs about this much for each state, beside its arithmetic, and this much in all.
_STATE_WORK, _FIXED_WORK = 800, 1e6
_MOST_SWEEPS = 200


class Howard:
    """Keeps the factors of the last policy, from which the next solve often starts."""

    def __init__(self, mdp: MDP, discount: float) -> None:
        self._mdp, self._discount = mdp, discount
        order = layout_of(mdp).order
        self._planner, self._orders = Planner(order), (order, unsigned(order[::-1].copy()))
        self._anchor = int(mdp.start.argmax())
        self._planned: Ints = np.empty(0, dtype=np.int32)
        self._plan: Plan | None = None
        self._cycles: Cycles | None = None

    def can_eliminate(self, choice: Ints, most_work: float) -> bool:
        if not (self._plan and np.array_equal(choice, self._planned)):
            self._planned, self._plan, self._cycles = choice.copy(), None, None
            self._plan = self._planner.plan(self._mdp.transitions[choice], most_work)
        return self._plan is not None

    def rounds(self, at: Iterate, cost: Floats, accuracy: Accuracy) -> Iterator[bool]:
        """Improve ``at`` to the optimum. Yield, for each policy, whether it could be evaluated."""
        seen: set[int] = set()
        for number in range(_MOST_ROUNDS):
            watch.checkpoint(f"Policy iteration: round {number + 1}")
            if not self.can_eliminate(at.choice, MOST_WORK):
                yield False
                return
            self._evaluate(at, cost)
            yield True
            # Rounding can lead back to an earlier policy. The certificate then has the last word.
            if (key := hash(at.choice.tobytes())) in seen:
                return
            seen.add(key)
            if not self._improve(at, cost, TIE_SHARE * accuracy.goal(at.rate)):
                return

    def mean(self, choice: Ints, amounts: Floats) -> float:
        """Return the rate of amounts under the last policy, or infinity if that is another."""
        if not (self._cycles and np.array_equal(choice, self._planned)):
            return np.inf
        return float(np.einsum("i,i", self._cycles.distribution(), amounts))

    def _evaluate(self, at: Iterate, cost: Floats) -> None:
        assert self._plan
        if not self._cycles:
            leak = 1 - self._discount or VANISHING_LEAK
            self._cycles = Cycles(self._plan, self._mdp.start, self._discount, leak, self._anchor)
        at.gain, at.relative = self._cycles.values(cost.take(at.choice))
        self._anchor = self._cycles.anchor

    def _improve(self, at: Iterate, cost: Floats, tie: float) -> bool:
        """Sweep while choices change, for about half as long as an evaluation takes."""
        assert self._plan
        ahead = replace(at, relative=at.relative.copy())
        evaluation = self._plan.work + _STATE_WORK * self._mdp.n_states + _FIXED_WORK
        sweep = SWEEP_WORK * self._mdp.transitions.nnz + _FIXED_WORK / 20
        idle = 0
        for count in range(min(int(evaluation / sweep / 2) + 2, _MOST_SWEEPS)):
            switches = bellman.sweep(ahead, cost, tie, self._orders[count % 2], keep=True)[1]
            idle = 0 if switches else idle + 1
            if idle > min(count, 1):
                return count > 0
        return True
