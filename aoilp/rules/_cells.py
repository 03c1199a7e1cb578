"""Groups an MDP's states into *cells*: states with equal features, which no rule can tell apart."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from aoilp._runtime.arrays import Flags, Ints
from aoilp.rules._tree import Leaf, Path, Split, Tree

Table: TypeAlias = Mapping[str, NDArray[Any]]

# A C long has at least 32 bits, and must hold a small multiple of an integer feature.
_LARGEST_INTEGER = 2**28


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
