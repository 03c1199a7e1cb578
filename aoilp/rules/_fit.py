"""Fits a decision tree to a table of regrets, by top-down induction with lookahead.

This is cost-sensitive classification in the manner of CART (Breiman, Friedman, Olshen and Stone,
1984). A label is a possible leaf, and its regret in a row is what it would lose there.

The impurity of each side of a split is  1 / sum(1 / R),  where R lists the labels' total regrets on
that side. Like the Gini index, and unlike min(R), it rewards a split that only prepares the next
one. In place of CART's greedy choice, limited discrepancy search (Harvey and Ginsberg, 1995) may
take one of the next best splits a few times on each path. Dynamic programming then divides the
leaves between the two sides.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, Ints
from aoilp._runtime.tolerances import SUM_ROUNDING
from aoilp.rules._cells import Table
from aoilp.rules._tree import Condition, Leaf, Quantity, Split, Tree

# The number of splits tried at a node while discrepancies remain.
_BREADTH = 4
# A test of two features is harder to read than a test of one, so it must be better by this factor.
_TWO_FEATURE_PENALTY = 1.2


class FittedTree(NamedTuple):
    regret: float
    tree: Tree


class Regrets:
    """``regrets[row, label]`` is at least 0, and ``table`` has the features of each row."""

    def __init__(
        self, table: Table, quantities: Sequence[Quantity], labels: Sequence[Leaf], regrets: Floats
    ) -> None:
        self.table, self.labels, self.regrets = table, labels, regrets
        self.rows: Ints = np.arange(len(regrets))
        self._quantities = quantities
        self._penalties = np.array([_penalty(quantity) for quantity in quantities])
        self._values: list[Floats] = []
        # NumPy sorts small integer types by radix sort, which is several times as fast.
        self._ranks = np.empty((len(quantities), len(regrets)), np.min_scalar_type(len(regrets)))
        for number, quantity in enumerate(quantities):
            values, self._ranks[number] = np.unique(quantity.of(table), return_inverse=True)
            self._values.append(values)
        self._known_splits: dict[bytes, list[tuple[Condition, Ints, Ints]]] = {}
        self._known_trees: dict[tuple[bytes, int], tuple[int, list[FittedTree]]] = {}

    def best_leaf(self, rows: Ints) -> FittedTree:
        totals = self.regrets[rows].sum(axis=0)
        return FittedTree(float(totals.min()), self.labels[int(totals.argmin())])

    def best_trees(
        self, rows: Ints, leaves: int, discrepancies: int = 0, negligible: float = 0.0
    ) -> list[FittedTree]:
        """Return the best tree found with at most 1, 2, ... leaves, as long as more leaves help.

        Args:
            discrepancies: How often a path from the root may take a split other than the best.
            negligible: Rows whose total regret is at most this are not split further.
        """
        best = [self.best_leaf(rows)]
        if leaves == 1 or best[0].regret <= negligible:
            return best
        key = (rows.tobytes(), discrepancies)
        known_leaves, known = self._known_trees.get(key, (0, []))
        if known_leaves >= leaves:
            return known[:leaves]
        splits = self.splits(rows)[: _BREADTH if discrepancies else 1]
        for rank, (condition, *sides) in enumerate(splits):
            below, above = (
                self.best_trees(side, leaves - 1, discrepancies - (rank > 0), negligible)
                for side in sides
            )
            _merge(best, condition, below, above, leaves)
        self._known_trees[key] = leaves, best
        return best

    def splits(self, rows: Ints) -> list[tuple[Condition, Ints, Ints]]:
        """Return promising conditions, the best first, with the rows below and above each."""
        if (key := rows.tobytes()) not in self._known_splits:
            watch.checkpoint()
            self._known_splits[key] = self._find_splits(rows)
        return self._known_splits[key]

    def best_conditions(self, rows: Ints, below: Floats, above: Floats) -> list[Condition]:
        """Return the best few conditions, given each row's regret on either side."""
        if len(rows) < 2 or not self._quantities:
            return []
        order, ranks = self._sorted(rows)
        scores = _sums_before(below[order]) + _sums_after(above[order])
        return [self._condition(ranks, *cut) for cut in self._best_cuts(scores, ranks)]

    def _find_splits(self, rows: Ints) -> list[tuple[Condition, Ints, Ints]]:
        if len(rows) < 2 or not self._quantities:
            return []
        order, ranks = self._sorted(rows)
        ordered = np.take(self.regrets[rows].T, order, axis=1)
        before, after = _sums_before(ordered), _sums_after(ordered)
        with np.errstate(divide="ignore", over="ignore"):
            impurity = 1 / (1 / before).sum(axis=0) + 1 / (1 / after).sum(axis=0)
        cuts = self._best_cuts(impurity, ranks)
        # For the last split on a path, the least regret is the right measure, so add its best cut.
        cuts[1:1] = self._best_cuts(before.min(axis=0) + after.min(axis=0), ranks)[:1]
        found: dict[bytes, tuple[Condition, Ints, Ints]] = {}
        for number, place in cuts:
            holds = self._ranks[number, rows] > ranks[number, place]
            if (key := (holds ^ holds[0]).tobytes()) not in found:
                found[key] = self._condition(ranks, number, place), rows[~holds], rows[holds]
        return list(found.values())

    def _sorted(self, rows: Ints) -> tuple[Ints, Ints]:
        ranks = self._ranks[:, rows]
        return np.argsort(ranks, axis=1, kind="stable"), np.sort(ranks, axis=1, kind="stable")

    def _best_cuts(self, scores: Floats, ranks: Ints) -> list[tuple[int, int]]:
        """Return the best cut of each of the best few quantities.

        A cut is the quantity's number, and the sorted position of the last row below the threshold.
        """
        scores[ranks[:, 1:] == ranks[:, :-1]] = np.inf
        least = scores.min(axis=1) * self._penalties
        numbers = np.argsort(least, kind="stable")[:_BREADTH].tolist()
        return [(n, int(scores[n].argmin())) for n in numbers if least[n] < np.inf]

    def _condition(self, ranks: Ints, number: int, place: int) -> Condition:
        low, high = self._values[number][ranks[number, place : place + 2]].tolist()
        return condition_between(self._quantities[number], low, high)


def condition_between(quantity: Quantity, low: float, high: float) -> Condition:
    """Return a condition that holds at ``high`` and not at ``low``."""
    if isinstance(low, float):
        return Condition(quantity, _roundest_between(low, high))
    may_be_zero = quantity.other is not None and low < 0 <= high
    return Condition(quantity, 0 if may_be_zero else (low + high + 1) // 2)


def _roundest_between(low: float, high: float) -> float:
    """Return a finite number with few digits that is above ``low`` and at most ``high``.

    It stays away from both ends if it can, so that a device's rounding errors do not cross it.
    """
    largest = float(np.finfo(float).max)
    middle = max(low, -largest) / 2 + min(high, largest) / 2
    candidates = (float(f"{middle:.{digits}e}") for digits in range(17))
    margin = (middle - max(low, -largest)) / 2
    clear = (x for x in candidates if low < x <= high and abs(x - middle) <= margin)
    return next(clear, min(high, largest))


def _penalty(quantity: Quantity) -> float:
    return 1 if quantity.other is None else _TWO_FEATURE_PENALTY


def _sums_before(ordered: Floats) -> Floats:
    return np.cumsum(ordered[..., :-1], axis=-1)


def _sums_after(ordered: Floats) -> Floats:
    # Subtracting from the total would be inaccurate: one huge regret would round the others away.
    return np.cumsum(ordered[..., :0:-1], axis=-1)[..., ::-1]


def _merge(
    best: list[FittedTree],
    condition: Condition,
    below: list[FittedTree],
    above: list[FittedTree],
    leaves: int,
) -> None:
    """Improve ``best`` by the trees that join one from ``below`` with one from ``above``."""
    for size in range(2, min(leaves, len(below) + len(above)) + 1):
        if size > len(best):
            best.append(best[-1])
        regret, count = math.inf, 0
        for left in range(max(1, size - len(above)), min(len(below), size - 1) + 1):
            if (total := below[left - 1].regret + above[size - left - 1].regret) < regret:
                regret, count = total, left
        if best[size - 2].regret <= best[size - 1].regret:
            best[size - 1] = best[size - 2]
        if regret * _penalty(condition.quantity) < best[size - 1].regret * (1 - SUM_ROUNDING):
            tree = Split(condition, below[count - 1].tree, above[size - count - 1].tree)
            best[size - 1] = FittedTree(regret, tree)
