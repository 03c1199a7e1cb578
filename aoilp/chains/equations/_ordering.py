"""Fill-reducing ordering (minimum degree) and symbolic factorisation of a chain's matrix.

Liu, "The multifrontal method for sparse matrix solution" (1992), has the theory. The pattern is
made symmetric, so that one elimination tree describes both factors. The column counts give the cost
of elimination before any arithmetic, so a caller can choose between elimination and iteration from
the pattern alone. Minimum degree is run only if the order at hand has too much fill-in.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from aoilp._runtime import memory, watch
from aoilp._runtime.arrays import Ints, Sparse, csr_parts, unsigned
from aoilp._runtime.compiled import in_place
from aoilp._runtime.work import add as count_work

# Work is counted in multiplications. These are the costs for each matrix entry of a sweep, which
# mostly waits for memory, and of the minimum degree ordering.
SWEEP_WORK = 10
_ORDERING_WORK = 3_000
# The cost of an ordering is spread over about this many eliminations.
_USES = 15
_BYTES_PER_FILL = 40
_WIDEST_FRONT = 64
# Minimum degree takes quadratic time on a large graph without small separators.
_ALWAYS_ORDERED, _WIDEST_LEVEL = 20_000, 10_000
_HUB_DEGREE = 10


@dataclass(frozen=True)
class SymbolicFactorization:
    """The structure of the factors. ``parent`` and ``counts`` are indexed by place in ``order``.

    Attributes:
        by_column: The matrix again, in CSC form.
        order: The states in the order of elimination.
        place: Each state's position in ``order``.
        parent: The elimination tree, in postorder.
        counts: The column counts: the entries below the diagonal in each column of the factor.
        heads: The first place of each supernode, followed by the number of states.
        work: The multiplications that the elimination takes.
    """

    matrix: Sparse
    by_column: Sparse
    order: Ints
    place: Ints
    parent: Ints
    counts: Ints
    heads: Ints
    work: float


class SymbolicAnalysis:
    """Symbolic factorisations of a series of similar matrices, which mostly share one ordering."""

    def __init__(self, natural: Ints | None = None) -> None:
        """``natural`` is the order to try first, with most states after their successors."""
        self._natural = natural
        self._order: Ints | None = None
        self._ordered_on: Sparse | None = None
        self._work_when_ordered = 0.0
        self._is_too_costly_to_order = False

    def analyse(self, matrix: Sparse, most_work: float) -> SymbolicFactorization | None:
        """Return a symbolic factorisation that fits ``most_work`` and the memory, or None."""
        by_column = matrix.tocsc()
        if self._order is None:
            natural = np.arange(matrix.shape[0]) if self._natural is None else self._natural
            is_hub = _hubs(matrix, by_column)[natural]
            self._order = np.concatenate([natural[~is_hub], natural[is_hub]])
        ordering = _ORDERING_WORK * float(matrix.nnz)
        good_enough = 2 * self._work_when_ordered + ordering / _USES
        if self._is_too_costly_to_order or most_work <= good_enough + ordering:
            return _symbolic_factorization(matrix, by_column, self._order, most_work)
        if symbolic := _symbolic_factorization(matrix, by_column, self._order, good_enough):
            return symbolic
        # Earlier matrices show where later ones may have entries.
        pattern = matrix if self._ordered_on is None else matrix + self._ordered_on
        count_work("orderings")
        order = _minimum_degree(pattern)
        self._is_too_costly_to_order = order is None
        if order is not None:
            self._order, self._ordered_on = order, matrix
        symbolic = _symbolic_factorization(matrix, by_column, self._order, most_work)
        self._work_when_ordered = symbolic.work if symbolic else most_work
        return symbolic


def _hubs(matrix: Sparse, by_column: Sparse) -> Any:
    """Mark the dense rows and columns, such as the states after a delivery; they go last."""
    degrees = np.diff(matrix.indptr) + np.diff(by_column.indptr)
    return degrees > _HUB_DEGREE * 2 * matrix.nnz / len(degrees)


def _minimum_degree(matrix: Sparse) -> Ints | None:
    """Return SuperLU's ordering, which SciPy gives only as a by-product of a factorisation."""
    from scipy.sparse.csgraph import dijkstra
    from scipy.sparse.linalg import spilu

    is_hub = _hubs(matrix, matrix.tocsc())
    others = np.flatnonzero(~is_hub)
    rest = matrix[others][:, others] if is_hub.any() else matrix
    if len(others) > _ALWAYS_ORDERED:
        depths = dijkstra(rest, directed=False, indices=len(others) // 2, unweighted=True)
        if np.bincount(depths[np.isfinite(depths)].astype(int)).max() > _WIDEST_LEVEL:
            return None
    dominant = (rest + 8 * sparse.eye_array(len(others))).tocsc()
    cheap = {"drop_tol": 1.0, "fill_factor": 1, "diag_pivot_thresh": 0.0, "panel_size": 1}
    rough = watch.interruptibly(
        lambda: spilu(dominant, relax=1, permc_spec="MMD_AT_PLUS_A", **cheap)
    )
    return np.concatenate([others[np.argsort(rough.perm_c)], np.flatnonzero(is_hub)])


def _symbolic_factorization(
    matrix: Sparse, by_column: Sparse, order: Ints, most_work: float
) -> SymbolicFactorization | None:
    size = len(order)
    numbers = np.arange(size)
    place, parent, counts, postorder, scratch = np.zeros((5, size + 1), dtype=np.int64)
    place[order] = numbers
    patterns = (*csr_parts(matrix)[:2], *csr_parts(by_column)[:2])
    arrays = place, parent, counts, postorder, scratch
    work = _tree_and_counts(patterns, unsigned(order), arrays, 1.0 * most_work)
    need = _BYTES_PER_FILL * float(counts.sum())
    if work > most_work or (need > 1e8 and need > memory.available()):
        return None
    back = np.empty(size, dtype=np.int64)
    back[postorder[:size]] = numbers
    parent, counts = postorder[parent[back]], counts[back]
    joins = (parent[:-1] == numbers[1:]) & (counts[:-1] == counts[1:] + 1)
    joins[_WIDEST_FRONT - 1 :: _WIDEST_FRONT] = False
    heads = np.flatnonzero(np.concatenate([[True], ~joins, [True]]))
    order, places = unsigned(order[back]), unsigned(postorder[place[:size]])
    return SymbolicFactorization(matrix, by_column, order, places, parent, counts, heads, work)


@in_place
def _tree_and_counts(
    patterns: tuple[Ints, Ints, Ints, Ints], order: Ints, arrays: tuple[Ints, ...], most_work: float
) -> float:
    """Find the elimination tree and the column counts, and return the work of elimination.

    Args:
        patterns: The matrix's pattern, in CSR and in CSC form.
        order: The elimination order.
        arrays: Each has one more entry than there are states. ``place`` is each state's position in
            ``order``. The outputs ``parent`` and ``counts`` are as in `SymbolicFactorization`, but
            not yet in postorder. The output ``postorder`` is each place's position in a postorder
            of the tree. ``scratch`` is workspace.
        most_work: Once the work exceeds this, return at once with incomplete outputs.
    """
    row_starts, columns, column_starts, rows = patterns
    place, parent, counts, postorder, scratch = arrays
    size, work = len(order), 0.0
    for step in range(size):
        state = order[step]
        parent[step], scratch[step] = size, step
        for side in range(2):
            starts, others = (row_starts, columns) if side else (column_starts, rows)
            for entry in range(starts[state], starts[state + 1]):
                node = place[others[entry]]
                while node < step and scratch[node] != step:
                    scratch[node] = step
                    counts[node] += 1
                    work += 2 * counts[node]
                    if parent[node] == size:
                        parent[node] = step
                    node = parent[node]
        if work > most_work:
            return work
    for node in range(size):  # the size of each subtree
        postorder[node] += 1
        postorder[parent[node]] += postorder[node]
    scratch[size] = size - 1
    for node in range(size - 1, -1, -1):
        last = scratch[parent[node]]
        scratch[parent[node]] = last - postorder[node]
        postorder[node], scratch[node] = last, last - 1
    return work
