"""Modified policy iteration, for models whose chains fill in too much to eliminate.

A good policy often reaches few states. So each Gauss-Seidel sweep over all states is followed by a
rough Krylov solve on the states that the current policy reaches, which settles the gain and the
values that all others lead to. Where policies reach most states, the solve covers every state, and
the sweep only improves the policy.
"""

from collections.abc import Iterator
from itertools import count

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, Ints, Sparse
from aoilp._runtime.tolerances import RARE_ANCHOR, STEP_LEAK, SWEEP_NOISE, TIE_SHARE, TINY
from aoilp.chains import SWEEP_WORK, Chain, chain_of, chain_within, correct_values, residual_of
from aoilp.mdp import MDP, layout_of
from aoilp.solvers import _bellman as bellman
from aoilp.solvers._bellman import Accuracy, Iterate

# Sweeps in a row that may fail to halve the change: before a round counts as slow, and at most.
_SLOW, _PATIENCE = 3, 12
_USUAL_ROUNDS = 12
# The next sweep moves the values again, so a rough solve between sweeps is enough.
_REDUCTION, _ROUGHEST, _STEPS = 0.03, 0.2, 12
_MOST_SHARE, _FEW_STATES = 0.6, 5_000


class ModifiedPolicyIteration:
    """Keeps the chain of the last policy, which late in a solve seldom changes.

    Attributes:
        covers_all: Whether the Krylov solves cover all states, and not only those reached.
        spent: The work so far, in the units of an elimination's.
    """

    def __init__(self, mdp: MDP) -> None:
        self._mdp = mdp
        self.covers_all = False
        self.spent = 0.0
        self._reached: Chain | None = None
        self._whole: tuple[Ints, Sparse] | None = None
        self._has_swept = False
        self._steps = _STEPS

    def rounds(self, at: Iterate, cost: Floats, accuracy: Accuracy) -> Iterator[bool]:
        """Bring ``at`` within ``accuracy``. After a slow round, yield whether it has stalled."""
        least_change, waited, goal, is_slow = np.inf, 0, 0.0, False
        if self._has_swept:
            self._evaluate(at, cost, 0.0, 0.0)
        for number in count():
            change = self._sweep(at, cost, TIE_SHARE * goal)
            if not np.isfinite(change):
                at.gain, at.relative = 0.0, np.zeros(self._mdp.n_states)
                yield True
                continue
            goal = accuracy.goal(at.rate)
            watch.checkpoint(f"Solving: values move by {change:.0e}, the goal is {goal:.0e}")
            if change <= goal:  # no residual exceeds the greatest change of the last sweep
                return
            waited += 1
            if change < least_change / 2:
                least_change, waited = change, 0
            if is_slow or waited >= _SLOW or number >= _USUAL_ROUNDS:
                yield waited >= _PATIENCE
            if waited >= _PATIENCE:
                least_change = np.inf
            is_slow = not self._evaluate(at, cost, goal, goal / change)

    def improve(self, at: Iterate, cost: Floats, sweeps: int) -> None:
        """Move towards the optimum for a new cost, with no promise of reaching it."""
        for _ in range(sweeps):
            if self._has_swept:
                self._evaluate(at, cost, 0.0, 0.0)
            self._sweep(at, cost, SWEEP_NOISE * abs(at.rate))

    def try_harder(self) -> None:
        """Solve on all states and for longer, which comes ever closer to Howard's method."""
        self.covers_all, self._steps = True, 4 * self._steps

    def reached(self, choice: Ints) -> Chain:
        self._reached = chain = self._still_reached(choice) or chain_of(self._mdp, choice)
        return chain

    def _still_reached(self, choice: Ints) -> Chain | None:
        chain = self._reached
        return chain if chain and np.array_equal(choice[chain.states], chain.pairs) else None

    def _sweep(self, at: Iterate, cost: Floats, tie: float) -> float:
        self._has_swept = True
        self.spent += SWEEP_WORK * self._mdp.transitions.nnz
        # Values far from 0 at the start would lose the digits that matter.
        if RARE_ANCHOR * abs(offset := layout_of(self._mdp).from_start(at.relative)) > abs(at.gain):
            at.relative -= offset
            at.gain += (1 - at.discount) * offset
        return (bellman.lookahead if self.covers_all else bellman.sweep)(at, cost, tie)[0]

    def _evaluate(self, at: Iterate, cost: Floats, goal: float, reduction_wanted: float) -> bool:
        """Move the values towards those of the policy; say whether they went as far as asked."""
        reduction = _REDUCTION
        if chain := self._small_chain(at.choice):
            states: Ints | slice = chain.states
            pairs, matrix = chain.pairs, chain.matrix
        else:
            changes = np.count_nonzero(self._whole[0] != at.choice) if self._whole else np.inf
            if changes or not self._whole:
                self._whole = at.choice.copy(), self._mdp.transitions[at.choice]
            states, (pairs, matrix) = slice(None), self._whole
            # The fewer actions change, the longer an accurate solve stays of use.
            wanted = 0.1 * reduction_wanted or _REDUCTION
            reduction = min(max(changes / len(pairs), wanted), _ROUGHEST)
        local = at.relative[states]
        residual, sizes = residual_of(matrix, at.discount, local, cost[pairs], at.gain)
        sizes += goal / SWEEP_NOISE + TINY
        discount = min(at.discount, 1 - STEP_LEAK)
        correction = correct_values(matrix, discount, residual, sizes, reduction, self._steps)
        # The common part of the step goes to the gain, so the states left out stay level.
        at.relative[states] = local + correction.step
        at.gain += correction.gain
        self.spent += 2 * SWEEP_WORK * matrix.nnz * correction.sweeps
        return correction.left <= 2 * reduction or correction.left < _REDUCTION

    def _small_chain(self, choice: Ints) -> Chain | None:
        """Return the chain from the start, or None once a policy has reached most states."""
        if not self.covers_all:
            most = max(int(_MOST_SHARE * self._mdp.n_states), _FEW_STATES)
            self._reached = self._still_reached(choice) or chain_within(self._mdp, choice, most)
            self.covers_all = self._reached is None
        return None if self.covers_all else self._reached
