"""Small changes to a tree, ranked by the regret that each is predicted to save."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aoilp._runtime.arrays import Floats, Ints
from aoilp.rules._cells import routed, rows_of
from aoilp.rules._fit import Regrets, condition_between
from aoilp.rules._regrets import mixing_matrix
from aoilp.rules._tree import Leaf, Path, Split, Tree, grafted, leaves_of

# Larger branches are changed only in their parts.
_MOST_REFITTED = 8
_MOST_EXCHANGED = 3


class _Change(NamedTuple):
    saving: float
    path: Path
    branch: Tree


def neighbours(tree: Tree, regrets: Regrets, leaves: int) -> Iterator[Tree]:
    """Yield trees of at most ``leaves`` leaves, the most promising first."""
    spare = leaves - len(leaves_of(tree))
    same_size: list[_Change] = []
    grown: list[_Change] = []
    pruned: list[_Change] = []
    for path, node, rows in routed(tree, regrets.table, regrets.rows):
        now = row_regrets(node, regrets, rows)
        if isinstance(node, Leaf):
            options = [(same_size, regrets.best_leaf(rows).tree)]
            options += [(grown, branch) for branch in _splittings(node, regrets, rows)]
        else:
            options = [(same_size, branch) for branch in _variants(node, regrets, rows, spare)]
            options += [(pruned, side) for side in _prunings(node)]
        for changes, branch in options:
            after = row_regrets(branch, regrets, rows)
            if not np.array_equal(now, after) or changes is not same_size:
                changes.append(_Change(float((now - after).sum()), path, branch))

    moves = [[change] for change in same_size + grown * (spare > 0)]
    moves += [
        [growth, cut]
        for growth in _best(grown)
        for cut in _best(pruned)
        if growth.path[: len(cut.path)] != cut.path
    ]
    for move in sorted(moves, key=lambda move: -sum(change.saving for change in move)):
        changed = tree
        for change in move:
            changed = grafted(changed, change.path, change.branch)
        yield changed


def row_regrets(tree: Tree, regrets: Regrets, rows: Ints) -> Floats:
    """Return the regret of the tree's leaf in each of the rows."""
    result = np.empty(len(regrets.rows))
    for _, node, inside in routed(tree, regrets.table, rows):
        if isinstance(node, Leaf):
            result[inside] = regrets.regrets[inside] @ mixing_matrix([node], len(regrets.labels))[0]
    return result[rows]


def _best(changes: list[_Change]) -> list[_Change]:
    return sorted(changes, key=lambda change: -change.saving)[:_MOST_EXCHANGED]


def _splittings(leaf: Leaf, regrets: Regrets, rows: Ints) -> Iterator[Tree]:
    for condition, *sides in regrets.splits(rows):
        below, above = (regrets.best_leaf(side).tree for side in sides)
        if below != above:
            yield Split(condition, below, above)


def _variants(split: Split, regrets: Regrets, rows: Ints, spare: int) -> Iterator[Tree]:
    """Yield the branch with another condition at its top, and the branch fitted anew."""
    sides = (row_regrets(side, regrets, rows) for side in (split.below, split.above))
    conditions = regrets.best_conditions(rows, *sides)
    quantity, threshold = split.condition.quantity, split.condition.threshold
    values = np.unique(quantity.of(rows_of(regrets.table, rows, quantity.features)))
    place = int(np.searchsorted(values, threshold))
    conditions += [
        condition_between(quantity, *values[next_place - 1 : next_place + 1].tolist())
        for next_place in (place - 1, place + 1)
        if 0 < next_place < len(values)
    ]
    yield from (replace(split, condition=condition) for condition in dict.fromkeys(conditions))
    if (size := len(leaves_of(split)) + spare) <= _MOST_REFITTED:
        yield regrets.best_trees(rows, size)[-1].tree


def _prunings(split: Split) -> Iterator[Tree]:
    """Yield the branch without one of the leaves at its top."""
    if isinstance(split.below, Leaf):
        yield split.above
    if isinstance(split.above, Leaf):
        yield split.below
