"""Finds the best small tree by branch and bound (Land and Doig, 1960).

It covers the deterministic trees whose conditions test one feature each (axis-parallel trees). A
node of the search is a *family* of trees. A family has a fixed shape and fixed features, with a
range of thresholds at each split and a range of actions at each leaf. It is discarded if its lower
bound shows that it holds no better tree than the best so far. Otherwise one of its ranges is
halved. The search takes the family with the least bound and dives depth-first to a single tree, so
it finds good trees even when it cannot finish.
"""

import heapq
import math
from collections.abc import Callable, Iterator
from itertools import count, islice, product
from typing import NamedTuple, TypeAlias

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Flags, Floats
from aoilp.rules._fit import condition_between
from aoilp.rules._optimum import Optimum
from aoilp.rules._relaxation import RestrictedMDP
from aoilp.rules._space import RuleSpace
from aoilp.rules._tree import Leaf, Quantity, Split, Tree

# None is a leaf. A split is its feature, and the shapes below and above its threshold.
Shape: TypeAlias = "tuple[str, Shape, Shape] | None"
# The first and the last choice at each node, in preorder. A threshold is the rank of a value.
Ranges: TypeAlias = tuple[tuple[int, int], ...]

# Work is counted in transitions read, about a nanosecond each. These are the overheads in Python of
# computing one bound and of evaluating one state.
_WORK_OF_A_BOUND, _WORK_OF_AN_EVALUATED_STATE = 60_000, 80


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
