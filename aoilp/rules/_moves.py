"""The neighbourhood of the local search: small changes to a tree, ranked by predicted saving.

A move changes a leaf or a condition, refits a subtree, splits a leaf, or splits one leaf and prunes
another. Its predicted saving is the fall in the table of regrets.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aoilp._runtime.arrays import Floats, Ints
from aoilp.rules._regrets import Regrets, condition_between, probability_matrix
from aoilp.rules._tree import (
    Leaf,
    Path,
    Split,
    Tree,
    leaves_of,
    rows_by_leaf,
    rows_by_node,
    rows_of,
    with_subtree,
)

# Only subtrees of up to this many leaves are refitted from scratch.
_MOST_REFITTED = 8
# A move that splits one leaf and prunes another combines this many of the best of each kind.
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
    for path, node, rows in rows_by_node(tree, regrets.table, regrets.rows):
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

    moves = [[change] for change in (same_size + grown if spare > 0 else same_size)]
    moves += [
        [growth, cut]
        for growth in _best(grown)
        for cut in _best(pruned)
        if growth.path[: len(cut.path)] != cut.path
    ]
    for move in sorted(moves, key=lambda move: -sum(change.saving for change in move)):
        changed = tree
        for change in move:
            changed = with_subtree(changed, change.path, change.branch)
        yield changed


def row_regrets(tree: Tree, regrets: Regrets, rows: Ints) -> Floats:
    """Return the regret of the tree's leaf in each of the rows."""
    result = np.empty(len(regrets.rows))
    for _, leaf, inside in rows_by_leaf(tree, regrets.table, rows):
        (probabilities,) = probability_matrix([leaf], len(regrets.labels))
        result[inside] = regrets.regrets[inside] @ probabilities
    return result[rows]


def _best(changes: list[_Change]) -> list[_Change]:
    return sorted(changes, key=lambda change: -change.saving)[:_MOST_EXCHANGED]


def _splittings(leaf: Leaf, regrets: Regrets, rows: Ints) -> Iterator[Tree]:
    for condition, *sides in regrets.splits(rows):
        below, above = (regrets.best_leaf(side).tree for side in sides)
        if below != above:
            yield Split(condition, below, above)


def _variants(split: Split, regrets: Regrets, rows: Ints, spare: int) -> Iterator[Tree]:
    """Yield the subtree with other conditions at its root, and the subtree refitted."""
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
    """For each child of the split that is a leaf, yield the subtree that is left without it."""
    if isinstance(split.below, Leaf):
        yield split.above
    if isinstance(split.above, Leaf):
        yield split.below
