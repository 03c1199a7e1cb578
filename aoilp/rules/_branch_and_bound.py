"""Finds the best small tree by branch and bound (Land and Doig, 1960).

It covers the deterministic trees whose conditions test one feature each (axis-parallel trees). A
node of the search is a *family* of trees. A family has a fixed shape and fixed features, with a
range of thresholds at each split and a range of actions at each leaf. It is discarded if its lower
bound shows that it holds no better tree than the best so far. Otherwise one of its ranges is
halved. The search takes the family with the least bound and dives depth-first to a single tree, so
it finds good trees even when it cannot finish.

The bound on a family's loss comes from value iteration on a restricted MDP, in which each state
may take any action that some tree of the family takes there. Its optimum is therefore at least as
good as every tree of the family. The cost of a pair is its advantage, so the value of a policy is
its loss. Every iterate gives a valid bound:

- For a total or a horizon, the values rise from 0 towards the optimum.
- Otherwise the bounds of MacQueen (1966) and Odoni (1969) apply. With v any values and T the
  Bellman operator, the loss per slot is at least  (1 - discount) v(start) + min(T v - v).
"""

import heapq
import math
from collections.abc import Callable, Iterator
from itertools import count, islice, product
from typing import NamedTuple, TypeAlias

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Flags, Floats, Ints, csr_parts
from aoilp._runtime.compiled import compiled
from aoilp._runtime.tolerances import SUM_ROUNDING
from aoilp.rules._optimum import Optimum
from aoilp.rules._regrets import condition_between
from aoilp.rules._space import RuleSpace
from aoilp.rules._tree import Leaf, Quantity, Split, Tree

# None is a leaf. A split is its feature, and the shapes below and above its threshold.
Shape: TypeAlias = "tuple[str, Shape, Shape] | None"
# The first and the last choice at each node, in preorder. A threshold is the rank of a value.
Ranges: TypeAlias = tuple[tuple[int, int], ...]

# Work is counted in transitions read, about a nanosecond each. These are the overheads in Python of
# computing one bound and of evaluating one state.
_WORK_OF_A_BOUND, _WORK_OF_AN_EVALUATED_STATE = 60_000, 80
# A step shorter than 1 makes the iteration converge on periodic chains too.
_STEP = 0.9
_FIRST_SWEEPS, _MOST_SWEEPS = 8, 4096
# The iteration stops if the latter half of its sweeps raised the bound by less than this share of
# the remaining distance to the goal.
_LEAST_PROGRESS = 0.1


class _TreeFamily(NamedTuple):
    bound: float
    order: int  # breaks ties, the newest first
    shape: Shape
    ranges: Ranges
    values: Floats


class BranchAndBound:
    """The search for one problem.

    Args:
        target: Returns the loss that a tree must be below to improve on the best so far.
        offer: Evaluates a tree, and keeps it if it is the best so far.
    """

    def __init__(
        self,
        space: RuleSpace,
        optimum: Optimum,
        target: Callable[[], float],
        offer: Callable[[Tree], object],
    ) -> None:
        self._space, self._target, self._offer = space, target, offer
        self._relaxation = RestrictedMDP(space, optimum)
        self._feature_values, self._ranks = {}, {}
        for feature, column in space.cells.table.items():
            self._feature_values[feature], ranks = np.unique(column, return_inverse=True)
            self._ranks[feature] = ranks[space.cells.of_state]
        self._order, self._n_bounds = count(0, -1), 0

    def search(self, leaves: int, work: float) -> bool:
        """Offer each tree of at most ``leaves`` leaves that may beat the target.

        Returns:
            Whether the search finished within ``work``.
        """
        end = self._work + work
        shapes = list(islice(self._shapes(leaves), int(work // _WORK_OF_A_BOUND) + 1))
        if len(shapes) * _WORK_OF_A_BOUND > work:
            return False
        values = self._relaxation.first_values()
        waiting = [
            _TreeFamily(-math.inf, n, s, self._full_ranges(s), values) for n, s in enumerate(shapes)
        ]
        while waiting:
            popped = heapq.heappop(waiting)
            families = self._promising(popped, [popped.ranges])
            while families:
                if self._work > end:
                    return False
                watch.checkpoint()
                family, *others = sorted(families)
                for other in others:
                    heapq.heappush(waiting, other)
                halves = self._halves(family)
                if not halves:
                    self._offer(self._tree(family.shape, iter(family.ranges)))
                families = self._promising(family, halves)
        return True

    @property
    def _work(self) -> float:
        evaluations = self._space.work * _WORK_OF_AN_EVALUATED_STATE
        return self._relaxation.work + self._n_bounds * _WORK_OF_A_BOUND + evaluations

    def _shapes(self, leaves: int, parent: str | None = None) -> Iterator[Shape]:
        """Yield the shapes of this size. They cover smaller trees too, as two leaves may agree."""
        if leaves == 1 or not self._feature_values:
            yield None
            return
        # Two nested tests of one feature can be written in two equivalent ways. Keep only one.
        features = [feature for feature in self._feature_values if feature != parent]
        for feature, below in product(features, range(1, leaves)):
            for lower in self._shapes(below, feature):
                for upper in self._shapes(leaves - below):
                    yield feature, lower, upper

    def _full_ranges(self, shape: Shape) -> Ranges:
        """Return the ranges of the family that holds every tree of this shape."""
        if shape is None:
            return ((0, len(self._space.actions) - 1),)
        feature, below, above = shape
        thresholds = 1, len(self._feature_values[feature]) - 1
        return thresholds, *self._full_ranges(below), *self._full_ranges(above)

    def _halves(self, family: _TreeFamily) -> list[Ranges]:
        """Halve the range that has been halved least. A single tree has no halves."""
        ranges, full_ranges = family.ranges, self._full_ranges(family.shape)
        shares = [
            (last - first + 1) / (end - begin + 1) if first < last else 0.0
            for (first, last), (begin, end) in zip(ranges, full_ranges, strict=True)
        ]
        if not any(shares):
            return []
        node = shares.index(max(shares))
        first, last = ranges[node]
        halves = (first, (first + last) // 2), ((first + last) // 2 + 1, last)
        return [(*ranges[:node], half, *ranges[node + 1 :]) for half in halves]

    def _promising(self, parent: _TreeFamily, parts: list[Ranges]) -> list[_TreeFamily]:
        """Compute a bound for each part of a family; return the parts that may beat the target."""
        found, target = [], self._target()
        everywhere = np.ones(self._space.problem.mdp.n_states, dtype=bool)
        for ranges in parts:
            self._n_bounds += 1
            bound, values = 0.0, parent.values.copy()
            if target < math.inf:
                leaves = self._regions(parent.shape, iter(ranges), everywhere)
                regions, action_ranges = map(np.array, zip(*leaves, strict=True))
                bound = self._relaxation.bound(regions, action_ranges, values, target)
            if bound < target:
                found.append(_TreeFamily(bound, next(self._order), parent.shape, ranges, values))
        return found

    def _regions(
        self, shape: Shape, ranges: Iterator[tuple[int, int]], inside: Flags
    ) -> Iterator[tuple[Flags, tuple[int, int]]]:
        """Yield, for each leaf, the states that may fall in it and its range of actions."""
        first, last = next(ranges)
        if shape is None:
            yield inside, (first, last)
            return
        feature, below, above = shape
        yield from self._regions(below, ranges, inside & (self._ranks[feature] < last))
        yield from self._regions(above, ranges, inside & (self._ranks[feature] >= first))

    def _tree(self, shape: Shape, ranges: Iterator[tuple[int, int]]) -> Tree:
        choice = next(ranges)[0]
        if shape is None:
            return Leaf.taking(choice)
        feature, below, above = shape
        neighbours = self._feature_values[feature][choice - 1 : choice + 1].tolist()
        condition = condition_between(Quantity(feature), *neighbours)
        return Split(condition, self._tree(below, ranges), self._tree(above, ranges))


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
            gain = problem.sign * optimum.solution._values().gain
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
