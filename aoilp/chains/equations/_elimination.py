"""Sparse GTH elimination: Gaussian elimination without subtraction (Grassmann, Taksar and Heyman).

It factors I - Q, where row i of Q sums to 1 - leak[i]. Each pivot is computed as the leak plus the
rest of its row, never as 1 - Q[i, i], so the factors are accurate in every entry however slowly
the chain mixes. SciPy's LU subtracts, and loses about k digits to a transition of probability 1e-k.

The factorisation is multifrontal. Each supernode, a run of states with the same pattern, is
eliminated within a small dense matrix, its front. The rest of the front, its update matrix, waits
on a stack until it is added to the front of its parent in the elimination tree.

A state's *place* is its position in the elimination order.
"""

from typing import Any, NamedTuple

import numpy as np

from aoilp._runtime import watch, work
from aoilp._runtime.arrays import Floats, Ints, csr_parts
from aoilp._runtime.compiled import in_place, inlined
from aoilp._runtime.tolerances import TINY
from aoilp.chains.equations._ordering import SymbolicFactorization

_WORK_PER_STEP = 500_000_000
_U = np.uint64  # unsigned indices need no test of their sign, so the loops can be vectorised


class _Entries(NamedTuple):
    """The matrix Q, by state number, in both CSR and CSC form."""

    row_starts: Ints
    columns: Ints
    by_row: Floats
    column_starts: Ints
    rows: Ints
    by_column: Floats
    kept: Floats  # the factor by which each row is still to be multiplied


class _Tree(NamedTuple):
    """The symbolic factorisation. The first four fields are those of `SymbolicFactorization`."""

    order: Ints
    place: Ints
    parent: Ints
    heads: Ints
    starts: Ints  # by place: where its entries begin in ``lower`` and in ``upper``
    fronts: Ints  # by supernode: where its front's places begin in ``members``


class _Workspace(NamedTuple):
    """Scratch arrays, since the kernel allocates nothing."""

    front: Floats  # the current front, row by row
    stack: Floats  # the update matrices that wait for their parents
    multipliers: Floats  # of the four pivot rows that are applied together
    slots: Ints  # by place: its row in the current front
    pending: Ints  # the supernodes whose update matrices are on the stack
    targets: Ints  # for each row of an update matrix, its row in the current front


class _NumericFactors(NamedTuple):
    """The result. Entries off the diagonal are stored without their minus sign."""

    members: Ints  # the places in each front, one front after another
    links: Ints  # by place: where the places of its entries begin in ``members``
    lower: Floats  # the column below each pivot
    upper: Floats  # the row to the right of each pivot
    pivots: Floats  # by place: its leak until it is eliminated, and then its pivot


class Factors:
    """The factors of I - Q, where row i of Q is ``kept[i]`` times that of ``symbolic.matrix``.

    Attributes:
        underflowed: Whether some state is left so rarely that the probability underflows.
    """

    def __init__(self, symbolic: SymbolicFactorization, kept: Floats, leak: Floats) -> None:
        work.add("factorisations")
        size, counts, heads = len(leak), symbolic.counts, symbolic.heads
        starts, fronts = _offsets(counts), _offsets(counts[heads[:-1]] + 1)
        members, links = np.empty(fronts[-1], dtype=np.uint32), np.empty(size, dtype=np.int64)
        lower, upper, pivots = np.empty(starts[-1]), np.empty(starts[-1]), leak.take(symbolic.order)
        area = int(counts.max() + 1) ** 2
        front, stack = np.empty(area), np.empty(4 * area)
        slots, pending, targets = np.zeros((3, size), dtype=np.int64)
        entries = _Entries(*csr_parts(symbolic.matrix), *csr_parts(symbolic.by_column), kept)
        tree = _Tree(symbolic.order, symbolic.place, symbolic.parent, heads, starts, fronts)
        out = _NumericFactors(members, links, lower, upper, pivots)
        done = depth = top = 0
        while done < len(heads) - 1:
            watch.checkpoint()
            if top + area > len(stack):
                stack = np.concatenate([stack, np.empty(len(stack))])
            workspace = _Workspace(front, stack, np.empty(4), slots, pending, targets)
            done, depth, top = _factor(entries, tree, workspace, out, (done, depth, top), TINY)
        self.underflowed = bool(pivots.min() <= TINY)
        self._symbolic, self._structure = symbolic, (starts, links, members, 1 / pivots)
        self._lower, self._upper = lower, upper

    def solve(self, rhs: Floats, transposed: bool = False) -> Floats:
        permuted = rhs.take(self._symbolic.order)
        sides = (self._upper, self._lower) if transposed else (self._lower, self._upper)
        _substitute(*self._structure, *sides, permuted)
        return permuted.take(self._symbolic.place)


def _offsets(counts: Ints) -> Ints:
    offsets = np.zeros(len(counts) + 1, dtype=np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets


@inlined
def _slot(members: Ints, slots: Ints, base: int, filled: int, place: Any) -> tuple[int, int]:
    """Return the row of ``place`` in the front, adding one if needed, and the new number of rows.

    The front's places so far are ``members[base:base + filled]``. ``slots`` is as in `_Workspace`.
    """
    slot = slots[place]
    if slot < filled and members[base + slot] == place:
        return slot, filled
    members[base + filled], slots[place] = place, filled
    return filled, filled + 1


@in_place
def _factor(
    entries: _Entries,
    tree: _Tree,
    workspace: _Workspace,
    out: _NumericFactors,
    progress: tuple[int, int, int],
    least_pivot: float,
) -> tuple[int, int, int]:
    """Factor fronts until none is left, the stack is full or `_WORK_PER_STEP` is spent.

    Args:
        entries, tree, workspace, out: Groups of arrays, which their classes explain.
        progress: The numbers of supernodes done, of update matrices on the stack, and of entries
            on the stack. The new numbers are returned, so that the next call can go on.
        least_pivot: A smaller pivot is raised to this.
    """
    row_starts, columns, by_row, column_starts, rows, by_column, kept = entries
    order, place, parent, heads, starts, fronts = tree
    front, stack, multipliers, slots, pending, targets = workspace
    members, links, lower, upper, pivots = out
    done, depth, top = progress
    spent = 0
    while done < len(heads) - 1 and top + len(front) <= len(stack) and spent < _WORK_PER_STEP:
        first, base = heads[done], fronts[done]
        own, size = heads[done + 1] - first, fronts[done + 1] - base
        for step in range(_U(size * size)):
            front[step] = 0.0
        for at in range(own):
            members[base + at], slots[first + at] = first + at, at
        filled = own

        # Extend-add: assemble the children's update matrices into the front.
        while depth and parent[heads[pending[depth - 1] + 1] - 1] < first + own:
            depth -= 1
            child = heads[pending[depth] + 1] - 1
            rest = starts[child + 1] - starts[child]
            top -= rest * rest
            for at in range(rest):
                joining = np.int64(members[links[child] + at])
                targets[at], filled = _slot(members, slots, base, filled, joining)
            for row in range(rest):
                source, target = _U(top + row * rest), _U(targets[row] * size)
                for step in range(_U(rest)):
                    front[target + _U(targets[step])] += stack[source + step]

        # Assemble the matrix's own entries in the pivot rows and columns.
        for at in range(own):
            state = order[first + at]
            for entry in range(row_starts[state], row_starts[state + 1]):
                other = np.int64(place[columns[entry]])
                if other > first + at:
                    slot, filled = _slot(members, slots, base, filled, other)
                    front[at * size + slot] += kept[state] * by_row[entry]
            for entry in range(column_starts[state], column_starts[state + 1]):
                other = np.int64(place[rows[entry]])
                if other > first + at:
                    slot, filled = _slot(members, slots, base, filled, other)
                    front[slot * size + at] += kept[rows[entry]] * by_column[entry]

        # Eliminate the first ``own`` states of the front, one row at a time.
        for row in range(size):
            leak = 0.0
            at, above, line = 0, min(row, own), row * size
            # Apply four pivot rows at a time, which saves three passes over this row.
            while at + 4 <= above:
                for via in range(at, at + 4):
                    amount, origin = front[_U(line + via)], starts[first + via] - via - 1
                    lower[_U(origin + row)] = amount
                    multiplier = multipliers[via - at] = amount / pivots[first + via]
                    leak += multiplier * stack[top + via]
                    for column in range(via + 1, at + 4):
                        front[_U(line + column)] += multiplier * upper[_U(origin + column)]
                a, b, c, d = multipliers[0], multipliers[1], multipliers[2], multipliers[3]
                of_a, of_b = _U(starts[first + at] + 3), _U(starts[first + at + 1] + 2)
                of_c, of_d = _U(starts[first + at + 2] + 1), _U(starts[first + at + 3])
                at += 4
                target = _U(line + at)
                for step in range(_U(size - at if a + b + c + d else 0)):
                    half = a * upper[of_a + step] + b * upper[of_b + step]
                    front[target + step] += half + (c * upper[of_c + step] + d * upper[of_d + step])
            for via in range(at, above):
                amount, source = front[_U(line + via)], _U(starts[first + via])
                lower[source + _U(row - via - 1)] = amount
                if amount != 0:
                    multiplier, target = amount / pivots[first + via], _U(line + via + 1)
                    leak += multiplier * stack[top + via]
                    for step in range(_U(size - via - 1)):
                        front[target + step] += multiplier * upper[source + step]
            leak += pivots[members[base + row]]
            if row < own:
                stack[top + row] = leak  # this part of the stack is free until the front is done
                source, target = _U(row * size + row + 1), _U(starts[first + row])
                for step in range(_U(size - row - 1)):
                    upper[target + step] = front[source + step]
                    leak += front[source + step]
                leak = leak if leak > least_pivot else least_pivot
                links[first + row] = base + row + 1
            pivots[members[base + row]] = leak

        # Push the update matrix onto the stack.
        for row in range(own, size):
            source = _U(row * size + own)
            for step in range(_U(size - own)):
                stack[_U(top) + step] = front[source + step]
            top += size - own
        pending[depth] = done
        depth += int(size > own)
        spent += own * size * size
        done += 1
    return done, depth, top


@in_place
def _substitute(
    starts: Ints,
    links: Ints,
    members: Ints,
    inverse_pivots: Floats,
    forward: Floats,
    backward: Floats,
    x: Floats,
) -> None:
    """Solve by forward and back substitution. ``x``, by place, is the right side and the result.

    ``starts`` is as in `_Tree`, and ``links`` and ``members`` are as in `_NumericFactors`.
    ``forward`` and ``backward`` are the lower and the upper factor, swapped for the transpose.
    """
    for at in range(len(x)):
        if x[at] != 0:
            begin, link, share = _U(starts[at]), _U(links[at]), x[at] * inverse_pivots[at]
            for step in range(_U(starts[at + 1]) - begin):
                x[members[link + step]] += forward[begin + step] * share
    for at in range(len(x) - 1, -1, -1):
        begin, link, total = _U(starts[at]), _U(links[at]), x[at]
        for step in range(_U(starts[at + 1]) - begin):
            total += backward[begin + step] * x[members[link + step]]
        x[at] = total * inverse_pivots[at]
