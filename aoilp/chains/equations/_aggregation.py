"""Pairwise aggregation, which builds the coarse levels of algebraic multigrid.

As in Notay, "An aggregation-based algebraic multigrid method" (2010), states are paired twice for
each level. Here they are paired along the greatest probability flows, and each state of an
aggregate is weighted by its expected visits, so that the coarse chain drifts as the fine one does.

Each level is stored as its jump chain: it has no self-loops, and each row's sum plus its leak (the
probability that the chain ends) is 1. A name in backticks beside a constant is the benchmark that
needs it.
"""

from dataclasses import dataclass

import numpy as np

from aoilp._runtime.arrays import Floats, Ints, frozen, unsigned
from aoilp._runtime.compiled import compiled, in_place

# A matrix in CSR form: indptr, indices and data.
Csr = tuple[Ints, Ints, Floats]

_ONE = np.uint64(1)
# Sweeps that estimate the visits. With only 4, `on-demand` takes 50% longer.
_VISIT_SWEEPS = 10
# An unpaired neighbour is preferred if its link has at least this share of the strength of the best
# link to an existing aggregate (`repairs`).
_STRONG = 0.5
# The largest size of an aggregate. It is raised if a level would not halve the states (`solar`).
_LARGEST = 16
# The least weight of a state in the source, so that no flow underflows.
_RAREST = 1e-100


@dataclass(frozen=True)
class JumpChain:
    """A jump chain. Each row was normalised by dividing it by its ``outflow``."""

    arrays: Csr
    leak: Floats
    outflow: Floats


@dataclass(frozen=True)
class Aggregates:
    """Each state's aggregate, its weight in that aggregate's equation, and its visits."""

    groups: Ints
    weights: Floats
    visits: Floats
    coarse: JumpChain


def lumped(arrays: Csr, rows: Ints, leak: Floats, weights: Floats, groups: Ints) -> JumpChain:
    """Return the jump chain between ``groups``.

    State s has row ``rows[s]`` of ``arrays``. That row and ``leak[s]`` are multiplied by
    ``weights[s]`` and added to those of the state's group.
    """
    indptr, indices, data = map(frozen, arrays)
    count = int(groups.max()) + 1
    return JumpChain(*_lump((indptr, indices, data), unsigned(rows), leak, weights, groups, count))


def aggregated(fine: JumpChain, source: Floats) -> Aggregates:
    """Return the next coarser level, weighted by the visits of the chain from ``source``."""
    size, visits = len(source), np.zeros(len(source))
    _estimate_visits(fine.arrays, np.maximum(source / source.max(), _RAREST), visits)
    largest, rows = _LARGEST, np.arange(size, dtype=np.uint32)
    while True:
        first = _pair_states(fine.arrays, visits, largest)
        middle = lumped(fine.arrays, rows, fine.leak, visits, first)
        second = _pair_states(middle.arrays, middle.outflow, largest)
        if 2 * second.max() < size or largest > size:
            break
        largest *= _LARGEST
    coarse = lumped(middle.arrays, rows, middle.leak, middle.outflow, second)
    groups = second.take(first)
    return Aggregates(groups, visits / coarse.outflow[groups], visits, coarse)


@compiled
def transpose(chain: Csr) -> Csr:
    """Return the transpose, by a counting sort. Unlike SciPy's, kernels can call it."""
    indptr, indices, data = chain
    starts = _bucket_starts(indices, len(indptr) - 1)
    sources, values = np.empty(len(indices), np.uint32), np.empty(len(indices))
    for state in range(len(indptr) - 1):
        for entry in range(indptr[state], indptr[state + 1]):
            at = starts[indices[entry] + 1]
            sources[at], values[at] = state, data[entry]
            starts[indices[entry] + 1] += 1
    return starts[:-1], sources, values


@compiled
def _bucket_starts(keys: Ints, count: int) -> Ints:
    """Begin a counting sort: entry k + 1 is the first place for key k.

    The caller advances that entry as it fills the places. Entry k is then where key k starts.
    """
    starts = np.zeros(count + 2, np.uint32)
    for key in keys:
        starts[key + 2] += 1
    for key in range(count):
        starts[key + 2] += starts[key + 1]
    return starts


@in_place
def _estimate_visits(chain: Csr, waiting: Floats, visits: Floats) -> None:
    """Push the mass in ``waiting`` through the chain, and add what passes to ``visits``.

    Each sweep is a Gauss-Seidel sweep from the last state to the first.
    """
    indptr, indices, data = chain
    for _ in range(_VISIT_SWEEPS):
        for back in range(len(visits)):
            state = np.uint64(len(visits) - 1 - back)
            amount, waiting[state] = waiting[state], 0.0
            visits[state] += amount
            for entry in range(np.uint64(indptr[state]), np.uint64(indptr[state + _ONE])):
                waiting[indices[entry]] += amount * data[entry]


@compiled
def _pair_states(chain: Csr, visits: Floats, largest: int) -> Ints:
    """Pair each state with a neighbour, or add it to a neighbour's group; return the groups.

    ``visits`` turns the chain's probabilities into flows. A group has at most ``largest`` states.
    The groups are numbered in the order of their states.
    """
    size, backwards = len(visits), transpose(chain)
    none = np.uint32(size)
    groups, members = np.full(size, none, np.uint32), np.zeros(size + 1, np.uint32)
    rarity, count, unlinked = 1 / visits, 0, none
    for state in range(size - 1, -1, -1):
        if groups[state] != none:
            continue
        to_free, to_taken, free, taken, is_linked = 0.0, 0.0, none, none, False
        for is_outward in (False, True):
            indptr, indices, data = chain if is_outward else backwards
            for entry in range(indptr[state], indptr[state + 1]):
                other = indices[entry]
                flow = (visits[state] if is_outward else visits[other]) * data[entry]
                link = flow * (rarity[state] + rarity[other])
                is_linked |= link > 0
                if groups[other] == none:
                    if link > to_free:
                        to_free, free = link, other
                elif link > to_taken and members[groups[other]] < largest:
                    to_taken, taken = link, groups[other]
        if not is_linked:
            taken = unlinked  # a sweep solves these exactly, so they can all share one group
            unlinked = np.uint32(count) if taken == none else taken
        if free != none and to_free >= _STRONG * to_taken:
            groups[free], members[count], taken = count, 1, none
        groups[state] = count if taken == none else taken
        members[groups[state]] += 1
        count += taken == none
    for state in range(size):
        groups[state] = count - 1 - groups[state]
    return groups


@compiled
def _lump(
    arrays: Csr, state_rows: Ints, leak: Floats, weights: Floats, groups: Ints, count: int
) -> tuple[Csr, Floats, Floats]:
    """Return the fields of a `JumpChain` on ``count`` groups.

    The other arguments are those of `lumped`, whose ``rows`` are ``state_rows`` here.
    """
    indptr, indices, data = arrays
    starts, members = _bucket_starts(groups, count), np.empty(len(groups), np.uint32)
    for state in range(len(groups)):
        members[starts[groups[state] + 1]] = state
        starts[groups[state] + 1] += 1

    most = 0
    for state in range(len(groups)):
        most += indptr[state_rows[state] + 1] - indptr[state_rows[state]]
    rows, columns = np.zeros(count + 1, np.uint32), np.empty(most, np.uint32)
    values, leaks, outflow = np.empty(most), np.empty(count), np.empty(count)
    ends, filled = np.zeros(count, np.uint32), np.uint64(0)
    for number in range(count):
        begin, lost, total = filled, 0.0, 0.0
        for member in range(starts[number], starts[number + 1]):
            state = members[member]
            row, weight = np.uint64(state_rows[state]), weights[state]
            lost += weight * leak[state]
            for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + _ONE])):
                other, flow = groups[indices[entry]], weight * data[entry]
                if other == number:
                    continue
                total += flow
                if ends[other] > begin:
                    values[ends[other] - _ONE] += flow
                else:
                    columns[filled], values[filled] = other, flow
                    filled += _ONE
                    ends[other] = filled
        rows[number + 1], outflow[number] = filled, total + lost
        share = 1 / (total + lost)
        leaks[number] = lost * share
        for entry in range(begin, filled):
            values[entry] *= share
    return (rows, columns[:filled], values[:filled]), leaks, outflow
