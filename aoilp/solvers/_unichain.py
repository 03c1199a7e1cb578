"""Solving for a gain that all states share, and proving a bound on it.

The method follows the matrix. A small model is eliminated. A large one is iterated, and moves to
elimination once iteration is slow and has already cost as much as an elimination would.

Any values (gain, h) bound the optimum: add the least residual of any pair to the gain, and they
are a feasible point of the primal LP. But where h is huge, its rounding alone leaves residuals far
larger than the optimum. They are then the costs of a second problem, which has the same optimal
policies and much smaller values. That one is solved with a little taken off each pair's cost, so
that every pair ends with room to spare, and the bound loses only the room of the pairs visited.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from aoilp._runtime.arrays import Floats, Ints, largest
from aoilp._runtime.tolerances import EPSILON, REFINEMENT_ROOM, SPLIT_VALUES, TINY
from aoilp.chains import BRIEF_WORK, MOST_WORK, SWEEP_WORK, Chain
from aoilp.mdp import MDP, layout_of
from aoilp.solvers import _bellman as bellman
from aoilp.solvers._bellman import Accuracy, Iterate
from aoilp.solvers._howard import Howard
from aoilp.solvers._modified import ModifiedPolicyIteration
from aoilp.solvers._residuals import reduced_costs, residual_range

_SMALL_STATES, _SMALL_ENTRIES = 3_000, 100_000
_SAMPLED_PAIRS, _NARROW_BAND = 64, 20
_FIRST_SWEEPS = 2
_MOST_STALLS, _MOST_FORESIGHT = 5, 8
_LARGE_STATES, _SWEEPS_BEFORE_PLAN = 500_000, 150
_MOST_REFINEMENTS = 4
# Roundings in adding up a bound from its few terms.
_ROUNDINGS = 16


@dataclass(frozen=True)
class Bounds:
    """No policy's rate is below ``lower``, and the chosen one's is not above ``upper``."""

    lower: float
    upper: float = np.inf


class UnichainSolver:
    """Each solve starts from the last, which ``at`` holds."""

    def __init__(self, mdp: MDP, discount: float) -> None:
        self.at = Iterate.blank(mdp, discount)
        self._modified = ModifiedPolicyIteration(mdp)
        self._howard: Howard | None = None
        self._is_new, self.eliminates = True, False

    def is_split(self, cost: Floats) -> bool:
        """Say whether the values show a long-run gain that differs between states."""
        return _is_split(self.at, cost)

    def solve(
        self, cost: Floats, accuracy: Accuracy, is_futile: Callable[[], bool] = lambda: False
    ) -> bool:
        """Solve, unless the gain seems to differ between states and ``is_futile`` confirms it."""
        self._begin(cost)
        return self._solve(self.at, cost, accuracy, is_futile)

    def improve(self, cost: Floats, sweeps: int) -> bool:
        """Take a few cheap steps towards the optimum, if there are such."""
        self._begin(cost)
        if not self.eliminates:
            self._modified.improve(self.at, cost, sweeps)
        return not self.eliminates

    def reached(self, choice: Ints) -> Chain:
        return self._modified.reached(choice)

    def bounds(self, cost: Floats, goal: float) -> Bounds:
        """Return bounds that should be within ``goal``; refining may also improve the choice."""
        lower, upper, total, rounding = -np.inf, np.inf, 0.0, 0.0
        for at, least, most in self._refinements(cost, goal):
            start = (1 - at.discount) * layout_of(at.mdp).from_start(np.abs(at.relative))
            total += at.rate
            rounding += _ROUNDINGS * EPSILON * (abs(at.gain) + start)
            lower = max(lower, total + least - rounding - EPSILON * abs(least))
            if at is self.at:
                most = min(most, self._mean_residual(cost)) if most > 2 * goal else most
                upper = total + most + rounding + EPSILON * abs(most)
            if least >= -2 * goal:
                break
        if at is not self.at and total < self.at.rate - goal:
            self.at.choice[:], upper = at.choice, np.inf
        return Bounds(lower, upper)

    def least_total(self, cost: Floats, end: int) -> float:
        """Return a proven bound on the total cost until state ``end``, or -inf if none is found.

        Any such bound shows too that no policy's long-run rate is below 0.
        """
        total = 0.0
        for at, least, _ in self._refinements(cost, 0.0, without_gain=True):
            from_start = layout_of(at.mdp).from_start
            ahead = at.relative - at.relative[end]
            total += from_start(ahead) - _ROUNDINGS * EPSILON * from_start(np.abs(ahead))
            if least >= -TINY:
                return total
        return -np.inf

    def _mean_residual(self, cost: Floats) -> float:
        """Bound the policy's mean residual, where its factors are at hand to give the weights."""
        at = self.at
        if not (self.eliminates and self._howard) or self.is_split(cost):
            return np.inf
        reduced, allowances = (array[at.choice] for array in reduced_costs(at, cost))
        # The weights come from sums of positive terms, so they err by far less than this factor.
        return 2 * self._howard.mean(at.choice, np.maximum(reduced + 2 * allowances, 0.0))

    def _refinements(
        self, cost: Floats, goal: float, without_gain: bool = False
    ) -> Iterator[tuple[Iterate, float, float]]:
        """Yield values, and corrections to add to them, each with the range of the residuals."""
        at, spare = self.at, None
        for level in range(_MOST_REFINEMENTS + 1):
            if without_gain:
                at.gain = 0.0
            least, most = residual_range(at, cost if spare is None else cost + spare)
            yield at, least, most
            if level == _MOST_REFINEMENTS or not np.isfinite(least):
                return
            cost, room = reduced_costs(at, cost)
            room += (room > 0) * (REFINEMENT_ROOM * np.abs(at.relative))[at.mdp.pair_state]
            cost -= room
            # Half the room is given back in the check; the other half covers these roundings.
            spare = room / 2 if spare is None else spare + room / 2
            at = replace(at, gain=0.0, relative=np.zeros(len(at.choice)), choice=at.choice.copy())
            self._solve(at, cost, Accuracy(0.5, goal))

    def _begin(self, cost: Floats) -> None:
        mdp = self.at.mdp
        if self._is_new and (_is_small(mdp) or _is_banded(mdp)):
            for _ in range(_FIRST_SWEEPS):
                bellman.sweep(self.at, cost, 0.0)
            self._consider_eliminating(self.at, 10 * BRIEF_WORK + SWEEP_WORK * mdp.transitions.nnz)
        self._is_new = False

    def _consider_eliminating(self, at: Iterate, most_work: float) -> bool:
        self._howard = self._howard or Howard(at.mdp, at.discount)
        self.eliminates = self._howard.can_eliminate(at.choice, most_work)
        return self.eliminates

    def _solve(
        self,
        at: Iterate,
        cost: Floats,
        accuracy: Accuracy,
        is_futile: Callable[[], bool] = lambda: False,
    ) -> bool:
        if not self.eliminates and not self._iterate(at, cost, accuracy, is_futile):
            return False
        if not (self.eliminates and self._howard):
            return True
        for is_evaluated in self._howard.rounds(at, cost, accuracy):
            if not is_evaluated:
                self.eliminates, at.gain, at.relative = False, 0.0, np.zeros(len(at.choice))
                return self._iterate(at, cost, accuracy, is_futile, may_eliminate=False)
            if _is_split(at, cost) and is_futile():
                return False
        return True

    def _iterate(
        self,
        at: Iterate,
        cost: Floats,
        accuracy: Accuracy,
        is_futile: Callable[[], bool],
        may_eliminate: bool = True,
    ) -> bool:
        """Iterate until done, or until elimination is the better way."""
        tried, stalls = 0.0, 0
        for slow, has_stalled in enumerate(self._modified.rounds(at, cost, accuracy)):
            if has_stalled and is_futile():
                return False
            stalls += has_stalled
            # The longer iteration has been slow, the more of it there is likely to come.
            affordable = (self._modified.spent + BRIEF_WORK) * min(2**slow, _MOST_FORESIGHT)
            affordable = MOST_WORK if stalls == _MOST_STALLS else min(affordable, MOST_WORK)
            if may_eliminate and affordable > 2 * tried and (has_stalled or self._may_plan()):
                tried = affordable
                if self._consider_eliminating(at, affordable):
                    break
            if stalls == _MOST_STALLS:
                break
            if has_stalled:
                self._modified.try_harder()
        return True

    def _may_plan(self) -> bool:
        """A plan alone takes as much memory as a solve, so a large model iterates for longer."""
        mdp = self.at.mdp
        sweeps = self._modified.spent / (SWEEP_WORK * mdp.transitions.nnz)
        return mdp.n_states < _LARGE_STATES or sweeps > _SWEEPS_BEFORE_PLAN


def _is_split(at: Iterate, cost: Floats) -> bool:
    return at.discount == 1 and largest(at.relative) > SPLIT_VALUES * largest(cost)


def _is_small(mdp: MDP) -> bool:
    return (
        mdp.n_states <= _SMALL_STATES
        and mdp.transitions.nnz * mdp.n_states <= _SMALL_ENTRIES * mdp.n_pairs
    )


def _is_banded(mdp: MDP) -> bool:
    """Guess from a sample of the pairs; an elimination's plan then has the last word."""
    matrix, pairs = mdp.transitions, np.linspace(0, mdp.n_pairs - 1, _SAMPLED_PAIRS).astype(int)
    ends = matrix.indices[[matrix.indptr[pairs], matrix.indptr[pairs + 1] - 1]]
    return bool(np.abs(ends - mdp.pair_state[pairs]).max() <= _NARROW_BAND)
