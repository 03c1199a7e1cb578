"""Decision trees over the features of a state. Actions are numbered, and features are named.

A tree divides the *cells*: groups of states with equal features, which no rule can tell apart.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from aoilp._runtime.arrays import Flags, Ints

# The path from the root to a node: at each split, whether the split's condition holds.
Path: TypeAlias = tuple[bool, ...]
Table: TypeAlias = Mapping[str, NDArray[Any]]

# A C long has at least 32 bits, and must hold a small multiple of an integer feature.
_LARGEST_INTEGER = 2**28


@dataclass(frozen=True)
class Quantity:
    """What a condition tests: one feature, or a combination of two integer features.

    The combination is  weight * feature - other_weight * other.
    """

    feature: str
    other: str | None = None
    weight: int = 1
    other_weight: int = 1

    @property
    def features(self) -> tuple[str, ...]:
        return (self.feature,) if self.other is None else (self.feature, self.other)

    def of(self, features: Mapping[str, Any]) -> Any:
        """Return its value, for features that are numbers or arrays."""
        if self.other is None:
            return features[self.feature]
        return self.weight * features[self.feature] - self.other_weight * features[self.other]


@dataclass(frozen=True)
class Condition:
    """The test  quantity >= threshold."""

    quantity: Quantity
    threshold: float

    def holds(self, features: Mapping[str, Any]) -> Any:
        return self.quantity.of(features) >= self.threshold


@dataclass(frozen=True)
class Leaf:
    """``distribution`` lists (action, probability) for each action of positive probability."""

    distribution: tuple[tuple[int, float], ...]

    @classmethod
    def taking(cls, action: int) -> Leaf:
        return cls(((action, 1.0),))

    @property
    def is_randomized(self) -> bool:
        return len(self.distribution) > 1


@dataclass(frozen=True)
class Split:
    """``above`` applies where the condition holds, and ``below`` elsewhere."""

    condition: Condition
    below: Tree
    above: Tree


Tree: TypeAlias = Leaf | Split
# A set of states, given by a conjunction of (condition, whether it holds in them).
Case: TypeAlias = tuple[tuple[Condition, bool], ...]


@dataclass(frozen=True)
class Fallback:
    """Replaces an action where it is not allowed: in the states that match any of the cases."""

    action: int
    replacement: int
    cases: tuple[Case, ...]

    def applies(self, features: Mapping[str, Any]) -> bool:
        return any(all(c.holds(features) == holds for c, holds in case) for case in self.cases)


def nodes_of(tree: Tree) -> Iterator[tuple[Path, Tree]]:
    """Yield every node with its path, in preorder."""
    waiting: list[tuple[Path, Tree]] = [((), tree)]
    while waiting:
        path, node = waiting.pop()
        yield path, node
        if isinstance(node, Split):
            waiting += [((*path, True), node.above), ((*path, False), node.below)]


def leaves_of(tree: Tree) -> dict[Path, Leaf]:
    return {path: node for path, node in nodes_of(tree) if isinstance(node, Leaf)}


def actions_of(tree: Tree) -> set[int]:
    return {action for leaf in leaves_of(tree).values() for action, _ in leaf.distribution}


def leaf_for(tree: Tree, features: Mapping[str, Any]) -> Leaf:
    while isinstance(tree, Split):
        tree = tree.above if tree.condition.holds(features) else tree.below
    return tree


def with_subtree(tree: Tree, path: Path, branch: Tree) -> Tree:
    """Return the tree with ``branch`` in place of the node at ``path``."""
    if not path:
        return branch
    assert isinstance(tree, Split)
    if path[0]:
        return replace(tree, above=with_subtree(tree.above, path[1:], branch))
    return replace(tree, below=with_subtree(tree.below, path[1:], branch))


def numeric(column: NDArray[Any]) -> NDArray[Any]:
    """Return a feature's values as int32 if all are small integers, and otherwise as floats."""
    if column.dtype.kind not in "iub":
        column = column.astype(np.float64)
    is_small = float(column.min()) >= -_LARGEST_INTEGER and float(column.max()) <= _LARGEST_INTEGER
    is_integral = is_small and (column.dtype.kind != "f" or bool((column % 1 == 0).all()))
    return column.astype(np.int32 if is_integral else np.float64, copy=False)


def is_integer(column: NDArray[Any]) -> bool:
    return column.dtype.kind == "i"


def grouped(columns: Sequence[NDArray[Any]], size: int) -> tuple[Ints, Ints]:
    """Number the distinct rows in ascending order.

    Returns:
        Each row's number, and for each number the index of one row that has it.
    """
    order = np.lexsort(columns[::-1]) if columns else np.arange(size)
    is_first = np.arange(size) == 0
    for column in columns:
        ordered = column[order]
        is_first[1:] |= (ordered[:-1] != ordered[1:]) & ~np.isnan(ordered[:-1])  # NaNs come last
    numbers = np.empty(size, dtype=np.intp)
    numbers[order] = np.cumsum(is_first) - 1
    return numbers, order[is_first]


def rows_of(table: Table, rows: Ints, names: Sequence[str] | None = None) -> Table:
    return {name: table[name][rows] for name in (table if names is None else names)}


def rows_by_node(tree: Tree, table: Table, rows: Ints) -> Iterator[tuple[Path, Tree, Ints]]:
    """Yield every node with its path and the rows that reach it, in preorder like `nodes_of`."""
    waiting: list[tuple[Path, Tree, Ints]] = [((), tree, rows)]
    while waiting:
        path, node, rows = waiting.pop()
        yield path, node, rows
        if not isinstance(node, Leaf):
            holds = node.condition.holds(rows_of(table, rows, node.condition.quantity.features))
            waiting.append(((*path, True), node.above, rows[holds]))
            waiting.append(((*path, False), node.below, rows[~holds]))


def rows_by_leaf(tree: Tree, table: Table, rows: Ints) -> list[tuple[Path, Leaf, Ints]]:
    nodes = rows_by_node(tree, table, rows)
    return [(path, node, inside) for path, node, inside in nodes if isinstance(node, Leaf)]


class Cells:
    """The cells of the states whose features are in ``table``.

    Attributes:
        of_state: Shape (S,), the cell of each state.
        table: The features of each cell, without those that are constant or not always a number.
    """

    def __init__(self, table: Table, n_states: int) -> None:
        columns = {name: numeric(column) for name, column in table.items()}
        columns = {name: column for name, column in columns.items() if column.min() < column.max()}
        self.of_state, examples = grouped(list(columns.values()), n_states)
        self.table, self.count = rows_of(columns, examples), len(examples)

    def leaves(self, tree: Tree) -> list[tuple[Path, Leaf, Ints]]:
        """Return each leaf with its path and its cells."""
        return rows_by_leaf(tree, self.table, np.arange(self.count))

    def states_in(self, cells: Ints) -> Flags:
        is_inside = np.zeros(self.count, dtype=bool)
        is_inside[cells] = True
        return is_inside[self.of_state]

    def without_redundant_splits(self, tree: Tree) -> Tree:
        """Return an equivalent tree, without the splits that have an empty side or equal sides."""
        branches: dict[Path, Tree | None] = {}
        nodes = list(rows_by_node(tree, self.table, np.arange(self.count)))
        for path, node, rows in reversed(nodes):
            if isinstance(node, Leaf):
                branches[path] = node if len(rows) else None
                continue
            below, above = branches[(*path, False)], branches[(*path, True)]
            if below and above and below != above:
                branches[path] = Split(node.condition, below, above)
            else:
                branches[path] = below or above
        return branches[()] or tree
