"""A lower bound on the loss of every tree in a family, by value iteration on a restricted MDP.

In the restricted MDP, each state may take any action that some tree of the family takes there. Its
optimum is therefore at least as good as every tree of the family. The cost of a pair is its
advantage, so the value of a policy is its loss. Every iterate gives a valid bound:

- For a total or a horizon, the values rise from 0 towards the optimum.
- Otherwise the bounds of MacQueen (1966) and Odoni (1969) apply. With v any values and T the
  Bellman operator, the loss per slot is at least  (1 - discount) v(start) + min(T v - v).
"""

from typing import NamedTuple

import numpy as np

from aoilp._runtime.arrays import Flags, Floats, Ints, csr_parts
from aoilp._runtime.compiled import compiled
from aoilp._runtime.tolerances import SUM_ROUNDING
from aoilp.rules._optimum import Optimum
from aoilp.rules._space import RuleSpace
from aoilp.solvers import values_in

# A step shorter than 1 makes the iteration converge on periodic chains too.
_STEP = 0.9
_FIRST_SWEEPS, _MOST_SWEEPS = 8, 4096
# The iteration stops if the latter half of its sweeps raised the bound by less than this share of
# the remaining distance to the goal.
_LEAST_PROGRESS = 0.1


class _Loss(NamedTuple):
    """A part of the loss: the sum of ``costs`` over all slots if ``is_sum``, else their rate."""

    costs: Floats
    is_sum: bool


class RestrictedMDP:
    """Computes lower bounds on the loss, in the units of `EvaluatedTree.cost`.

    Attributes:
        work: The number of transitions read so far.
    """

    def __init__(self, space: RuleSpace, optimum: Optimum) -> None:
        problem, mdp = space.problem, space.problem.mdp
        self.work, self._space, self._discount = 0, space, problem.discount
        self._time = mdp.metrics[problem.per] if problem.per else np.ones(mdp.n_pairs)
        self._starts = np.flatnonzero(mdp.start)
        self._transitions = csr_parts(mdp.transitions)

        # Lowering a cost keeps the bound valid.
        costs = np.nan_to_num(optimum.advantages, posinf=0.0).clip(min=0.0)
        costs[problem.criterion.last_pairs(mdp)] = 0.0  # they lead to their own state for ever
        ends = not problem.criterion.long_run
        self._parts = [_Loss(costs / problem.criterion.span if ends else costs, ends)]
        if problem.criterion.is_average and not problem.constraints:
            # In a multichain model, a policy also loses each time that it worsens the gain.
            gain = problem.sign * values_in(optimum.solution).gain
            if isinstance(gain, np.ndarray) and np.isfinite(gain).all():
                rise = mdp.transitions @ gain - gain[mdp.pair_state]
                rounding = SUM_ROUNDING * np.abs(gain)[mdp.pair_state]
                self._parts.append(_Loss((rise - rounding).clip(min=0.0), True))
        self._target, self._costs = np.nan, [part.costs for part in self._parts]

    def first_values(self) -> Floats:
        return np.zeros((len(self._parts), self._space.problem.mdp.n_states))

    def bound(self, regions: Flags, action_ranges: Ints, values: Floats, target: float) -> float:
        """Return an estimate of the least loss in a family.

        If the estimate is at least ``target``, it is proven that no tree's loss is below that.
        Args:
            regions: Shape (leaves, S), the states that may fall in each leaf.
            action_ranges: Shape (leaves, 2), the first and the last action that each leaf may name.
            values: From `first_values`, or from a larger family. They are improved in place.
        """
        mdp = self._space.problem.mdp
        if target != self._target:
            # A ratio is at least the target if the rate of  cost - target * time  is at least 0.
            self._target = target
            self._costs = [p.costs - target * self._time * (not p.is_sum) for p in self._parts]
        listed = _reachable(
            self._space.pairs, regions, action_ranges, self._transitions, self._starts
        )
        start, best = (self._starts, mdp.start[self._starts]), -np.inf
        for part, costs, own in zip(self._parts, self._costs, values, strict=True):
            goal = target if part.is_sum else 0.0
            settings = (self._discount, part.is_sum, goal)
            found, work = _iterate(listed, self._transitions, costs, start, settings, own)
            self.work += work
            best = max(best, found + (target - goal))
        return best


@compiled
def _reachable(
    pairs: Ints,
    regions: Flags,
    action_ranges: Ints,
    transitions: tuple[Ints, Ints, Floats],
    starts: Ints,
) -> tuple[Ints, Ints, Ints]:
    """List the restricted MDP by breadth-first search.

    Args:
        pairs: `RuleSpace.pairs`, the pair that each state takes for each named action.
        regions: Shape (leaves, S), the states that may fall in each leaf.
        action_ranges: Shape (leaves, 2), the first and the last action that each leaf may name.
        transitions: The transition matrix, in compressed sparse rows.
        starts: The start states.
    Returns:
        The states reached, and their pairs: state k has ``chosen[first[k]:first[k + 1]]``.
    """
    indptr, indices, _ = transitions
    size = pairs.shape[1]
    states, first = np.empty(size, np.int64), np.zeros(size + 1, np.int64)
    chosen, is_chosen = np.empty(len(indptr), np.int64), np.zeros(len(indptr), np.uint8)
    is_reached, count, done, n_chosen = np.zeros(size, np.uint8), 0, 0, 0
    for state in starts:
        states[count], is_reached[state] = state, 1
        count += 1
    while done < count:
        state = states[done]
        for leaf in range(len(regions)):
            if not regions[leaf, state]:
                continue
            for named in range(action_ranges[leaf, 0], action_ranges[leaf, 1] + 1):
                pair = pairs[named, state]
                if is_chosen[pair]:
                    continue
                chosen[n_chosen], is_chosen[pair] = pair, 1
                n_chosen += 1
                for entry in range(indptr[pair], indptr[pair + 1]):
                    if not is_reached[indices[entry]]:
                        states[count], is_reached[indices[entry]] = indices[entry], 1
                        count += 1
        done += 1
        first[done] = n_chosen
    return states[:count], first, chosen


@compiled
def _iterate(
    listed: tuple[Ints, Ints, Ints],
    transitions: tuple[Ints, Ints, Floats],
    costs: Floats,
    start: tuple[Ints, Floats],
    settings: tuple[float, bool, float],
    values: Floats,
) -> tuple[float, int]:
    """Run value iteration until the bound reaches a goal, or rises too slowly to reach it.

    Args:
        listed: The result of `_reachable`.
        transitions: The transition matrix, in compressed sparse rows.
        costs: The cost of each pair.
        start: The start states, and their probabilities.
        settings: The discount, whether the loss is a sum, and the goal.
        values: The first iterate, which is updated in place.

    Returns:
        The bound, and the number of transitions read.
    """
    (states, first, chosen), (indptr, indices, probabilities) = listed, transitions
    discount, is_sum, goal = settings
    changes = np.empty(len(states))
    bound, earlier, work, next_check = -np.inf, -np.inf, 0, _FIRST_SWEEPS // 2
    for sweep in range(1, _MOST_SWEEPS + 1):
        least_change = np.inf
        for place in range(len(states)):
            least = np.inf
            for at in range(first[place], first[place + 1]):
                pair, expected = chosen[at], 0.0
                for entry in range(indptr[pair], indptr[pair + 1]):
                    expected += probabilities[entry] * values[indices[entry]]
                work += np.int64(indptr[pair + 1] - indptr[pair]).item() + 2
                least = min(least, costs[pair] + discount * expected)
            own = values[states[place]]
            changes[place] = least - own
            least_change = min(least_change, least - own - SUM_ROUNDING * abs(own))
        at_start = 0.0
        for place in range(len(start[0])):
            at_start += start[1][place] * values[start[0][place]]
        bound = max(bound, at_start if is_sum else (1 - discount) * at_start + least_change)
        if bound >= goal:
            break
        for place in range(len(states)):
            values[states[place]] += _STEP * changes[place]
        if sweep == next_check:
            if bound - earlier < _LEAST_PROGRESS * (goal - bound):
                break
            earlier, next_check = bound, 2 * next_check
    return bound, work
