"""Sparse Gaussian elimination without subtraction, after Grassmann, Taksar and Heyman.

It factors I - Q, where row i of Q sums to 1 - leak[i]. Each pivot is taken as the leak plus the
rest of its row, never as 1 - Q[i, i], so the factors are accurate in every entry however slowly
the chain mixes. SciPy's LU subtracts, and loses as many digits as the weakest link has zeros.
"""

import heapq

import numpy as np
from scipy import sparse

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, Ints, Sparse, csr_parts
from aoilp._runtime.compiled import compiled

# Up to this many states, even a dense factor takes only milliseconds.
SMALL = 300
_WORK_PER_STEP = 100_000_000


class TooMuchFill(Exception):
    """The factors need more work than was allowed."""


class Factors:
    """The factors of I - Q, for ``matrix`` Q."""

    def __init__(self, matrix: Sparse, leak: Floats, most_work: float) -> None:
        size = len(leak)
        self._order: Ints = np.arange(size)
        if size > SMALL:
            self._order = _sparing_order(matrix)
            matrix = matrix[self._order][:, self._order]
        leak = leak[self._order]
        # Row i has its multipliers in [ends[2i], ends[2i+1]), then the rest up to ends[2i+2].
        ends, pivots = np.zeros(2 * size + 1, dtype=np.int64), np.empty(size)
        columns, values = np.empty(0, dtype=np.int32), np.empty(0)
        row = work = 0
        while row < size:
            watch.checkpoint()
            if work > most_work or len(values) > most_work / 20:
                raise TooMuchFill
            if len(values) < ends[2 * row] + size:
                room = 2 * len(values) + matrix.nnz + size
                columns, values = np.resize(columns, room), np.resize(values, room)
            row, spent = _eliminate(*csr_parts(matrix), leak, row, ends, columns, values, pivots)
            work += spent
        self._factors = (ends, columns, values, pivots)

    def solve(self, rhs: Floats, transposed: bool = False) -> Floats:
        permuted = rhs[self._order]
        (_solve_transposed if transposed else _solve)(*self._factors, permuted)
        solution = np.empty_like(permuted)
        solution[self._order] = permuted
        return solution


def _sparing_order(matrix: Sparse) -> Ints:
    """Return COLAMD's order, which SciPy gives only as a by-product of a factorisation."""
    from scipy.sparse.linalg import spilu

    dominant = (matrix + 4 * sparse.eye_array(matrix.shape[0])).tocsc()
    rough = watch.interruptibly(
        lambda: spilu(dominant, drop_tol=1.0, fill_factor=1, diag_pivot_thresh=0.0)
    )
    return np.argsort(rough.perm_c)


@compiled
def _eliminate(
    indptr: Ints,
    indices: Ints,
    data: Floats,
    leak: Floats,
    row: int,
    ends: Ints,
    columns: Ints,
    values: Floats,
    pivots: Floats,
) -> tuple[int, int]:
    """Factor rows from ``row`` on while room and time last; return the next row and the work."""
    size = len(leak)
    amounts, seen_in = np.zeros(size), np.full(size, -1)
    later = np.empty(size, dtype=np.int64)
    earlier = [np.int64(0)]
    earlier.pop()
    work = 0
    while row < size and ends[2 * row] + size <= len(values) and work < _WORK_PER_STEP:
        n_later, end = 0, ends[2 * row]
        for entry in range(indptr[row], indptr[row + 1]):
            column = np.int64(indices[entry])
            amounts[column], seen_in[column] = data[entry], row
            if column < row:
                heapq.heappush(earlier, column)
            elif column > row:
                later[n_later] = column
                n_later += 1
        while earlier:
            via = heapq.heappop(earlier)
            share = amounts[via] / pivots[via]
            columns[end], values[end] = via, share
            end += 1
            leak[row] += share * leak[via]
            work += 10 + ends[2 * via + 2] - ends[2 * via + 1]
            for entry in range(ends[2 * via + 1], ends[2 * via + 2]):
                column = np.int64(columns[entry])
                if seen_in[column] != row:
                    amounts[column], seen_in[column] = 0.0, row
                    if column < row:
                        heapq.heappush(earlier, column)
                    elif column > row:
                        later[n_later] = column
                        n_later += 1
                amounts[column] += share * values[entry]
        ends[2 * row + 1] = end
        pivot = leak[row]
        for at in range(n_later):
            columns[end], values[end] = later[at], amounts[later[at]]
            pivot += values[end]
            end += 1
        ends[2 * row + 2] = end
        pivots[row] = max(pivot, 1e-280)  # a leak can underflow
        row += 1
    return row, work


@compiled
def _solve(ends: Ints, columns: Ints, values: Floats, pivots: Floats, x: Floats) -> None:
    for row in range(len(x)):
        for entry in range(ends[2 * row], ends[2 * row + 1]):
            x[row] += values[entry] * x[columns[entry]]
    for row in range(len(x) - 1, -1, -1):
        for entry in range(ends[2 * row + 1], ends[2 * row + 2]):
            x[row] += values[entry] * x[columns[entry]]
        x[row] /= pivots[row]


@compiled
def _solve_transposed(ends: Ints, columns: Ints, values: Floats, pivots: Floats, x: Floats) -> None:
    for row in range(len(x)):
        x[row] /= pivots[row]
        for entry in range(ends[2 * row + 1], ends[2 * row + 2]):
            x[columns[entry]] += values[entry] * x[row]
    for row in range(len(x) - 1, -1, -1):
        for entry in range(ends[2 * row], ends[2 * row + 1]):
            x[columns[entry]] += values[entry] * x[row]
