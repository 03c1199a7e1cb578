"""Aggregation multigrid for  (I - Q) x = b  or its transpose, where the chain of Q ends.

Sweeps are slow on a field that wanders, such as a battery or a queue: they move an error one level
at a time. A cycle sweeps forwards, corrects by a coarser chain, and sweeps backwards. Each level
combines its cycles by the generalised conjugate residual method, twice on the coarse ones: the
K-cycle of Notay and Vassilevski, "Recursive Krylov-based multigrid cycles" (2008).
"""

import math

import numpy as np
from scipy import sparse

from aoilp._runtime import watch, work
from aoilp._runtime.arrays import Floats, Ints, Sparse, csr_parts
from aoilp._runtime.compiled import in_place, inlined, vectorized
from aoilp.chains._aggregation import Aggregates, Jumps, aggregated, lumped

# The dense inverse of so many states takes about a millisecond.
_COARSEST = 150
# Each direction that is kept takes two vectors of memory.
_DIRECTIONS = 10
_ONE = np.uint64(1)


class Multigrid:
    """For Q = ``kept`` times some rows of a matrix. Sweeps go by ``order``."""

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


def _level(jumps: Jumps, source: Floats, transposed: bool) -> "_Level | _Coarsest":
    watch.checkpoint()
    if len(source) <= _COARSEST:
        return _Coarsest(jumps, transposed)
    aggregates = aggregated(jumps, source)
    # A distribution's own flows are known, and are the best guess at the coarse ones.
    summed = np.bincount(aggregates.groups, source).astype(np.float64, copy=False)
    onward = aggregates.coarse.outflow if transposed else summed
    return _Level(jumps, aggregates, _level(aggregates.coarse, onward, transposed), transposed)


def _as_matrix(jumps: Jumps) -> Sparse:
    arrays = jumps.data, jumps.indices.view(np.int32), jumps.indptr.view(np.int32)
    return sparse.csr_array(arrays, shape=(len(jumps.leak),) * 2)


class _Coarsest:
    def __init__(self, jumps: Jumps, transposed: bool) -> None:
        inverse = np.eye(len(jumps.leak))
        _invert(_as_matrix(jumps).toarray(), jumps.leak.copy(), inverse)
        self._inverse = inverse.T if transposed else inverse

    def solve(self, residual: Floats, *_: object) -> tuple[Floats, float, int]:
        return self.roughly(residual), 0.0, 1

    def roughly(self, residual: Floats) -> Floats:
        x: Floats = np.einsum("ij,j", self._inverse, residual)  # BLAS would wake its threads
        return x


class _Level:
    def __init__(
        self, jumps: Jumps, aggregates: Aggregates, coarse: "_Level | _Coarsest", transposed: bool
    ) -> None:
        size, visits = len(jumps.leak), aggregates.visits
        self._coarse, self._coarse_size = coarse, len(aggregates.coarse.leak)
        indptr, indices, data = jumps.arrays
        if transposed:
            flipped = _as_matrix(jumps).tocsc()
            indptr, indices = flipped.indptr.view(np.uint32), flipped.indices.view(np.uint32)
            data = flipped.data
        middles = np.empty(size, np.uint32)
        _partition(indptr, middles, indices, data)
        self._rows = (indptr, middles, indices, data, aggregates.groups)
        ones: Floats = np.ones(size)
        self._down, self._up = (
            (ones, aggregates.weights) if transposed else (aggregates.weights, ones)
        )
        self._norm = np.square(visits.min() ** 0.5 / visits) if transposed else ones
        # A closed class would make a sweep's values huge unless their common part is taken first.
        self._leak = jumps.leak
        self._gauge = 0 * ones if transposed else visits / np.einsum("i,i", visits, jumps.leak)
        self._steps, self._images = np.empty((2, 2, size))

    def roughly(self, residual: Floats) -> Floats:
        x = np.zeros(len(residual))
        for count in range(2):
            self._cycle(residual, self._steps[count], self._images[count])
            _descend(self._steps, self._images, count, self._norm, x, residual)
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
            left = math.sqrt(_descend(steps, images, count, weights, x, residual) / first)
            cycles += 1
        return x, left, cycles

    def _cycle(self, residual: Floats, step: Floats, image: Floats) -> None:
        """Set a step towards the solution, and its product with the matrix."""
        coarse = np.zeros(self._coarse_size)
        arrays = (*self._rows, self._leak, residual, step)
        common = _sweep_and_restrict(*arrays, self._gauge, self._down, coarse)
        _prolong_and_sweep(*arrays, common, self._up, self._coarse.roughly(coarse), image)


@in_place
def _invert(jumps: Floats, leak: Floats, inverse: Floats) -> None:
    """Gauss-Jordan without subtraction. LAPACK would wake threads, at many times the cost."""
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
    entry, total = np.uint64(begin), 0.0
    while entry + _ONE < end:
        total += data[entry] * x[indices[entry]] + data[entry + _ONE] * x[indices[entry + _ONE]]
        entry += _ONE + _ONE
    return total + data[entry] * x[indices[entry]] if entry < end else total


@in_place
def _sweep_and_restrict(
    indptr: Ints,
    middles: Ints,
    indices: Ints,
    data: Floats,
    groups: Ints,
    leak: Floats,
    residual: Floats,
    x: Floats,
    gauge: Floats,
    down: Floats,
    coarse: Floats,
) -> float:
    """Sweep forwards from a constant, which is returned and left out of x."""
    common = _product(gauge, residual)
    for state in range(np.uint64(len(x))):
        earlier = _row_sum(indices, data, indptr[state], middles[state], x)
        x[state] = residual[state] - common * leak[state] + earlier
    for state in range(np.uint64(len(x))):
        later = _row_sum(indices, data, middles[state], indptr[state + _ONE], x)
        coarse[groups[state]] += down[state] * later
    return common


@in_place
def _prolong_and_sweep(
    indptr: Ints,
    middles: Ints,
    indices: Ints,
    data: Floats,
    groups: Ints,
    leak: Floats,
    residual: Floats,
    x: Floats,
    common: float,
    up: Floats,
    coarse: Floats,
    image: Floats,
) -> None:
    size = np.uint64(len(x))
    for at in range(size):
        x[at] += up[at] * coarse[groups[at]]
    for back in range(size):
        state = size - _ONE - back
        earlier = _row_sum(indices, data, indptr[state], middles[state], x)
        later = _row_sum(indices, data, middles[state], indptr[state + _ONE], x)
        image[state] = residual[state] + earlier
        x[state] = image[state] - common * leak[state] + later
    for back in range(size):
        state = size - _ONE - back
        image[state] -= _row_sum(indices, data, indptr[state], middles[state], x)
        x[state] += common


@in_place
def _descend(
    steps: Floats, images: Floats, count: int, weights: Floats, x: Floats, residual: Floats
) -> float:
    """Make the latest image orthonormal to the earlier, and go along it; return the norm left."""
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
