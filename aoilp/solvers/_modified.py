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
from aoilp._runtime.arrays import Floats, Ints, largest
from aoilp._runtime.tolerances import RARE_ANCHOR, STEP_LEAK, SWEEP_NOISE, TIE_SHARE, TINY
from aoilp.chains import LONG_ROW, SWEEP_WORK, Chain, System, chain_of, chain_within
from aoilp.mdp import MDP, layout_of
from aoilp.solvers import _bellman as bellman
from aoilp.solvers._bellman import Accuracy, Iterate

# Sweeps in a row that may fail to halve the change: before a round counts as slow, and at most.
_SLOW, _PATIENCE = 3, 12
_USUAL_ROUNDS = 25
# While this share of the states change their action, values are not expected to settle.
_MANY_SWITCHES = 0.01
# The next sweep moves the values again, so a rough solve between sweeps is enough.
_REDUCTION, _ROUGHEST, _STEPS = 0.03, 0.2, 12
# Once the policy has settled, a solve goes this far beyond the goal, so that it is the last.
_AHEAD = 0.01
_MOST_STEPS = 300
_FIRST_LEAK, _LEAK_DECAY = 0.01, 4
_SAMPLED_ENTRIES, _MOSTLY = 499, 0.62
_MOST_SHARE, _FEW_STATES = 0.6, 5_000


class ModifiedPolicyIteration:
    """Keeps the chain of the last policy, which late in a solve seldom changes.

    Attributes:
        covers_all: Whether the Krylov solves cover all states, and not only those reached.
        spent: The work so far, in the units of an elimination's.
    """

    def __init__(self, mdp: MDP) -> None:
        self._mdp = mdp
        # Long rows lead nearly everywhere.
        self.covers_all = mdp.transitions.nnz > int(LONG_ROW) * mdp.n_pairs
        self.spent = 0.0
        self._reached: Chain | None = None
        self._system: System | None = None
        self._whole: Ints = np.empty(0, dtype=np.int32)
        self._switches = mdp.n_states
        # With long rows, a solve on one action in each state is cheap beside a sweep over all.
        self._effort = _AHEAD if self.covers_all else 1.0
        self._is_ordered, self._has_swept = _is_ordered(mdp), False
        self._steps, self._leak = _STEPS, _FIRST_LEAK * _LEAK_DECAY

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
            is_settling = self._switches > _MANY_SWITCHES * self._mdp.n_states
            if is_slow or waited >= _SLOW * (1 + is_settling) or number >= _USUAL_ROUNDS:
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
        self.covers_all, self._system, self._steps = True, None, _MOST_STEPS

    def reached(self, choice: Ints) -> Chain:
        if not (chain := self._still_reached(choice)):
            chain = chain_of(self._mdp, choice)
            self._reached, self._system = chain, None
        return chain

    def _still_reached(self, choice: Ints) -> Chain | None:
        chain = self._reached
        return chain if chain and np.array_equal(choice[chain.states], chain.pairs) else None

    def _sweep(self, at: Iterate, cost: Floats, tie: float) -> float:
        self._has_swept = True
        self.spent += SWEEP_WORK * self._mdp.transitions.nnz
        # Values far from 0 at the start would lose the digits that matter.
        if RARE_ANCHOR * abs(offset := layout_of(self._mdp).from_start(at.relative)) > abs(at.rate):
            at.relative -= offset
            at.gain += (1 - at.discount) * offset
        step = bellman.sweep if self._is_ordered or not self.covers_all else bellman.lookahead
        change, self._switches = step(at, cost, tie)
        return change

    def _evaluate(self, at: Iterate, cost: Floats, goal: float, reduction_wanted: float) -> bool:
        """Move the values towards those of the policy; say whether they went as far as asked."""
        if chain := self._small_chain(at.choice):
            states: Ints | slice = chain.states
            pairs, is_same = chain.pairs, self._system is not None
            self._system = system = self._system or System.of(chain.matrix)
            reduction = reduction_wanted * _AHEAD if is_same and reduction_wanted else _REDUCTION
            reduction = max(reduction, SWEEP_NOISE)
        else:
            order, states, pairs = layout_of(self._mdp).order, slice(None), at.choice
            if self._switches or not (self._system and np.array_equal(self._whole, pairs)):
                self._system, self._whole = None, pairs.copy()  # frees the last one first
                self._system = System(self._mdp.transitions, pairs.take(order), order)
            system = self._system
            # The fewer actions change, the longer an accurate solve stays of use.
            wanted = 0.1 * self._effort * reduction_wanted or _REDUCTION
            reduction = min(max(self._switches / len(pairs) * self._effort**2, wanted), _ROUGHEST)
        local, own = at.relative[states], cost.take(pairs)
        sizes = np.abs(local) + np.abs(own)
        sizes += abs(at.gain) + goal / SWEEP_NOISE + TINY
        change = system.change(at.discount, local, own - at.gain)
        if largest(change) <= _AHEAD * goal:
            return True
        # The first policies are poor, and may have several classes; a leak keeps steps moderate.
        self._leak = max(self._leak / _LEAK_DECAY, STEP_LEAK)
        discount = min(at.discount, 1 - self._leak)
        correction = system.correct_values(discount, change, sizes, reduction, self._steps)
        # The common part of the step goes to the gain, so the states left out stay level.
        at.relative[states] = local + correction.step
        at.gain += correction.gain
        self.spent += 2 * SWEEP_WORK * system.entries * correction.sweeps
        if not (went_far := correction.left <= max(2 * reduction, _REDUCTION)):
            self._steps = min(3 * self._steps, _MOST_STEPS)  # a restart forgets the slow modes
        return went_far

    def _small_chain(self, choice: Ints) -> Chain | None:
        """Return the chain from the start, or None once a policy has reached most states."""
        if not self.covers_all and not self._still_reached(choice):
            most = max(int(_MOST_SHARE * self._mdp.n_states), _FEW_STATES)
            self._reached, self._system = chain_within(self._mdp, choice, most), None
            self.covers_all = self._reached is None
        return None if self.covers_all else self._reached


def _is_ordered(mdp: MDP) -> bool:
    """Guess whether most transitions lead to states that a sweep has passed already."""
    if layout_of(mdp).parts.order is not None:
        return True
    matrix = mdp.transitions
    entries = np.linspace(0, matrix.nnz - 1, _SAMPLED_ENTRIES).astype(matrix.indptr.dtype)
    owners = mdp.pair_state[np.searchsorted(matrix.indptr, entries, side="right") - 1]
    return bool(np.mean(matrix.indices[entries] >= owners) > _MOSTLY)
