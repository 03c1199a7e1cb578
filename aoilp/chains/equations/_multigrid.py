"""Aggregation-based algebraic multigrid for  (I - Q) x = b  or its transpose, with Q transient.

A cycle makes a forward Gauss-Seidel sweep, a correction from a coarser chain, and a backward sweep.
Each coarse level takes two cycles, which is the W-cycle. On the finest level, the generalised
conjugate residual method (GCR) combines the cycles. The constant vector is deflated, unless the
system is transposed.

Notay, "An aggregation-based algebraic multigrid method" (2010), uses GCR on the coarse levels too
(the K-cycle). That stalls on a chain with a strong drift (benchmark `on-demand`).

Sweeps alone are slow on a field that moves like a random walk, such as a battery or a queue,
because each sweep carries an error only one step along that field.
"""

import math

import numpy as np
from scipy import sparse

from aoilp._runtime import watch, work
from aoilp._runtime.arrays import Floats, Ints, Sparse, csr_parts
from aoilp._runtime.compiled import in_place, inlined, vectorized
from aoilp.chains.equations._aggregation import Aggregates, JumpChain, aggregated, lumped, transpose

# The dense inverse of so many states takes about a millisecond.
_COARSEST = 150
# Each direction that is kept takes two vectors of memory.
_DIRECTIONS = 10
_ONE = np.uint64(1)

# A level, as its kernels read it. Passing a named tuple would make a cycle 5% slower.
#   indptr, middles, indices, data: Its matrix Q in CSR form; `_partition` explains ``middles``.
#   leak: 1 minus each row's sum, before any transposition.
#   groups: Each state's aggregate on the next coarser level.
_Rows = tuple[Ints, Ints, Ints, Floats, Floats, Ints]


class Multigrid:
    """The levels for Q = ``kept`` times ``matrix[rows]``. Sweeps visit the states in ``order``."""

    def __init__(
        self,
        matrix: Sparse,
        rows: Ints,
        order: Ints,
        kept: float,
        leak: Floats,
        transposed: bool,
        visits: Floats | None = None,
    ) -> None:
        work.add("hierarchies")
        size = len(order)
        self._order, self._places = order, np.empty(size, np.uint32)
        self._places[order] = np.arange(size)
        jumps = lumped(csr_parts(matrix), rows, leak / kept, np.full(size, kept), self._places)
        self._scale, self._transposed = 1 / jumps.outflow, transposed
        source = np.ones(size) if visits is None else visits.take(order) * jumps.outflow
        self._top = _level(jumps, source, transposed)

    def solve(
        self, rhs: Floats, weights: Floats, reduction: float, most_cycles: int
    ) -> tuple[Floats, float, int]:
        """Return x, the share of the residual's weighted norm that is left, and the cycles."""
        residual, weights = rhs.take(self._order), weights.take(self._order)
        if not self._transposed:
            residual *= self._scale
            weights *= np.square(1 / self._scale)
        x, left, cycles = self._top.solve(residual, weights, reduction, most_cycles)
        work.add("cycles", cycles)
        return (x * self._scale if self._transposed else x).take(self._places), left, cycles


def _level(jumps: JumpChain, source: Floats, transposed: bool) -> "_Level | _Coarsest":
    watch.checkpoint()
    if len(source) <= _COARSEST:
        return _Coarsest(jumps, transposed)
    aggregates = aggregated(jumps, source)
    # For a distribution, the flows of this level are the best estimate of the coarse ones.
    summed = np.bincount(aggregates.groups, source).astype(np.float64, copy=False)
    onward = aggregates.coarse.outflow if transposed else summed
    return _Level(jumps, aggregates, _level(aggregates.coarse, onward, transposed), transposed)


class _Coarsest:
    def __init__(self, jumps: JumpChain, transposed: bool) -> None:
        inverse = np.eye(len(jumps.leak))
        indptr, indices, data = jumps.arrays
        dense = sparse.csr_array((data, indices, indptr), shape=inverse.shape).toarray()
        _invert(dense, jumps.leak.copy(), inverse)
        self._inverse = inverse.T if transposed else inverse

    def solve(self, residual: Floats, *_: object) -> tuple[Floats, float, int]:
        return self.approximate(residual), 0.0, 1

    def approximate(self, residual: Floats) -> Floats:
        x: Floats = np.einsum("ij,j", self._inverse, residual)  # BLAS would start threads
        return x


class _Level:
    def __init__(
        self,
        jumps: JumpChain,
        aggregates: Aggregates,
        coarse: "_Level | _Coarsest",
        transposed: bool,
    ) -> None:
        size, visits = len(jumps.leak), aggregates.visits
        self._coarse, self._coarse_size = coarse, len(aggregates.coarse.leak)
        indptr, indices, data = transpose(jumps.arrays) if transposed else jumps.arrays
        middles = np.empty(size, np.uint32)
        _partition(indptr, middles, indices, data)
        self._rows = (indptr, middles, indices, data, jumps.leak, aggregates.groups)
        ones: Floats = np.ones(size)
        self._restriction, self._prolongation = (
            (ones, aggregates.weights) if transposed else (aggregates.weights, ones)
        )
        # Deflation: in a closed class, the values have a huge constant part, which is solved first.
        self._deflation = 0 * ones if transposed else visits / np.einsum("i,i", visits, jumps.leak)
        self._step, self._image = np.empty((2, size))

    def approximate(self, residual: Floats) -> Floats:
        x = np.empty(len(residual))
        self._cycle(residual, x, self._image)
        residual -= self._image
        self._cycle(residual, self._step, self._image)
        x += self._step
        return x

    def solve(
        self, residual: Floats, weights: Floats, reduction: float, most_cycles: int
    ) -> tuple[Floats, float, int]:
        x, (steps, images) = np.zeros(len(residual)), np.empty((2, _DIRECTIONS, len(residual)))
        first, left, cycles = np.einsum("i,i,i", residual, weights, residual), 1.0, 0
        while left > reduction and cycles < most_cycles:
            watch.checkpoint()
            count = cycles % _DIRECTIONS
            self._cycle(residual, steps[count], images[count])
            left = math.sqrt(_gcr_step(steps, images, count, weights, x, residual) / first)
            cycles += 1
        return x, left, cycles

    def _cycle(self, residual: Floats, step: Floats, image: Floats) -> None:
        """Set a step towards the solution, and its product with the matrix."""
        arrays, coarse = (self._rows, residual, step), np.zeros(self._coarse_size)
        constant = _sweep_and_restrict(*arrays, self._deflation, self._restriction, coarse)
        coarse = self._coarse.approximate(coarse)
        _prolong_and_sweep(*arrays, constant, self._prolongation, coarse, image)


@in_place
def _invert(jumps: Floats, leak: Floats, inverse: Floats) -> None:
    """Invert I - jumps by Gauss-Jordan without subtraction. LAPACK's threads cost far more."""
    size = len(leak)
    for pivot in range(size):
        outflow = leak[pivot]
        for later in range(pivot + 1, size):
            outflow += jumps[pivot, later]
        for at in range(size):
            jumps[pivot, at] /= outflow
            inverse[pivot, at] /= outflow
        leak[pivot] /= outflow
        for row in range(size):
            share = jumps[row, pivot]
            if row == pivot or share == 0:
                continue
            leak[row] += share * leak[pivot]
            for column in range(np.uint64(pivot + 1), np.uint64(size)):
                jumps[row, column] += share * jumps[pivot, column]
            for column in range(np.uint64(0), np.uint64(pivot + 1)):
                inverse[row, column] += share * inverse[pivot, column]


@in_place
def _partition(indptr: Ints, middles: Ints, indices: Ints, data: Floats) -> None:
    """Put each row's entries for earlier states before ``middles``."""
    for state in range(len(middles)):
        middle = indptr[state]
        for entry in range(indptr[state], indptr[state + 1]):
            if indices[entry] < state:
                indices[entry], indices[middle] = indices[middle], indices[entry]
                data[entry], data[middle] = data[middle], data[entry]
                middle += 1
        middles[state] = middle


@vectorized
def _product(a: Floats, b: Floats) -> float:
    total = 0.0
    for at in range(len(a)):
        total += a[at] * b[at]
    return total


@vectorized
def _weighted_product(a: Floats, weights: Floats, b: Floats) -> float:
    total = 0.0
    for at in range(len(a)):
        total += a[at] * weights[at] * b[at]
    return total


@inlined
def _row_sum(indices: Ints, data: Floats, begin: int, end: int, x: Floats) -> float:
    """Return the product with x of the CSR entries from ``begin`` to before ``end``."""
    entry, total = np.uint64(begin), 0.0
    while entry + _ONE < end:
        total += data[entry] * x[indices[entry]] + data[entry + _ONE] * x[indices[entry + _ONE]]
        entry += _ONE + _ONE
    return total + data[entry] * x[indices[entry]] if entry < end else total


@in_place
def _sweep_and_restrict(
    rows: _Rows, residual: Floats, x: Floats, deflation: Floats, restriction: Floats, coarse: Floats
) -> float:
    """Sweep x forwards, and add the new residual, weighted by ``restriction``, to ``coarse``.

    The sweep starts from a constant, the product of ``deflation`` and the right side ``residual``.
    That constant is returned and left out of x.
    """
    indptr, middles, indices, data, leak, groups = rows
    constant = _product(deflation, residual)
    for state in range(np.uint64(len(x))):
        earlier = _row_sum(indices, data, indptr[state], middles[state], x)
        x[state] = residual[state] - constant * leak[state] + earlier
    for state in range(np.uint64(len(x))):
        later = _row_sum(indices, data, middles[state], indptr[state + _ONE], x)
        coarse[groups[state]] += restriction[state] * later
    return constant


@in_place
def _prolong_and_sweep(
    rows: _Rows,
    residual: Floats,
    x: Floats,
    constant: float,
    prolongation: Floats,
    coarse: Floats,
    image: Floats,
) -> None:
    """Add the ``coarse`` solution, weighted by ``prolongation``, to x, and sweep backwards.

    Then add ``constant`` back to x, and set ``image`` to (I - Q) x.
    """
    indptr, middles, indices, data, leak, groups = rows
    size = np.uint64(len(x))
    for at in range(size):
        x[at] += prolongation[at] * coarse[groups[at]]
    for back in range(size):
        state = size - _ONE - back
        earlier = _row_sum(indices, data, indptr[state], middles[state], x)
        later = _row_sum(indices, data, middles[state], indptr[state + _ONE], x)
        image[state] = residual[state] + earlier
        x[state] = image[state] - constant * leak[state] + later
    for back in range(size):
        state = size - _ONE - back
        image[state] -= _row_sum(indices, data, indptr[state], middles[state], x)
        x[state] += constant


@in_place
def _gcr_step(
    steps: Floats, images: Floats, count: int, weights: Floats, x: Floats, residual: Floats
) -> float:
    """Update x and ``residual`` by one GCR step, and return the residual's squared norm.

    The rows of ``steps`` are the search directions, and those of ``images`` their products with the
    matrix. Row ``count`` is the new one. It is first made orthonormal to the earlier rows, in the
    inner product with ``weights``.
    """
    step, image = steps[count], images[count]
    for earlier in range(count):
        old_step, old_image = steps[earlier], images[earlier]
        share = _weighted_product(image, weights, old_image)
        for at in range(len(x)):
            step[at] -= share * old_step[at]
            image[at] -= share * old_image[at]
    norm = _weighted_product(image, weights, image)
    unit = 1 / math.sqrt(norm) if norm > 0 else 0.0
    length = unit * _weighted_product(image, weights, residual)
    for at in range(len(x)):
        step[at] *= unit
        image[at] *= unit
        x[at] += length * step[at]
        residual[at] -= length * image[at]
    return _weighted_product(residual, weights, residual)
