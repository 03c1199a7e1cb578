"""Interpolating a belief on the grid by linear programming, for the tightest lower bound.

The optimal cost is concave in the belief. So any mixture of grid beliefs that equals the belief
gives a lower bound, and the best mixture has the greatest value. It solves a small packing LP: take
as much of some grid beliefs as fits under the given one, and leave the remainder to the beliefs
that are certain of one state (Hauskrecht, "Value-function approximations for partially observable
Markov decision processes", 2000). The first pivot of the simplex method gives the usual sawtooth
bound.

A round has thousands of these LPs, too many to call a solver for each. A compiled tableau simplex
solves them instead, on the most promising grid beliefs only. An inaccurate pivot can weaken the
bound, but cannot make it invalid.
"""

import numpy as np
from scipy import sparse

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, Ints, Sparse
from aoilp._runtime.compiled import compiled
from aoilp._runtime.tolerances import MIXTURE_REST, PACKING_PIVOT

# An LP has at most this many columns: the grid beliefs with the best sawtooth bounds.
_COLUMNS = 48
_BELIEFS_PER_STEP = 512


def interpolated(
    beliefs: Sparse, grid: Sparse, gains: Floats, candidates: Ints, spans: Ints
) -> Sparse:
    """Return a row of weights on the ``grid`` beliefs for each row of ``beliefs``.

    For each true state s, grid belief s is certain of s. ``gains`` is each grid belief's value
    minus the value that interpolating those certain beliefs would give it. Row i may use the grid
    beliefs ``candidates[spans[i, 0]:spans[i, 1]]``.
    """
    own = grid.indptr.astype(np.int64), grid.indices.astype(np.int64), grid.data
    blocks = []
    for begin in range(0, beliefs.shape[0], _BELIEFS_PER_STEP):
        watch.checkpoint()
        some = beliefs[begin : begin + _BELIEFS_PER_STEP]
        rows = some.indptr.astype(np.int64), some.indices.astype(np.int64), some.data
        choices = (
            gains,
            candidates.astype(np.int64),
            spans[begin:].astype(np.int64)[: some.shape[0]],
        )
        parts = _mixtures(rows, own, *choices, grid.shape[1], MIXTURE_REST, PACKING_PIVOT)
        blocks.append(sparse.csr_array(parts, shape=(some.shape[0], grid.shape[0])))
    return sparse.vstack(blocks, format="csr")


@compiled
def _mixtures(
    beliefs: tuple[Ints, Ints, Floats],
    grid: tuple[Ints, Ints, Floats],
    gains: Floats,
    candidates: Ints,
    spans: Ints,
    n_states: int,
    least_rest: float,
    least_pivot: float,
) -> tuple[Floats, Ints, Ints]:
    """Return the weights of `interpolated` as the CSR arrays (data, indices, indptr).

    Args:
        beliefs, grid: CSR arrays (indptr, indices, data), with a row for each belief.
        gains, candidates, spans: As in `interpolated`.
        n_states: The number of true states.
        least_rest: A remainder up to this share of a state's probability is dropped.
        least_pivot: The simplex method's pivot tolerance.
    """
    (first, states, masses), (grid_first, grid_states, grid_masses) = beliefs, grid
    weights, parts = np.empty(2 * len(states)), np.empty(2 * len(states), np.int64)
    ends, count = np.zeros(len(first), np.int64), 0
    dense, places = np.zeros(n_states), np.zeros(n_states, np.int64)
    for row in range(len(spans)):
        size = first[row + 1] - first[row]
        support = states[first[row] : first[row + 1]]
        for place in range(size):
            dense[support[place]], places[support[place]] = masses[first[row] + place], place

        chosen, fits, objective = (
            np.zeros(_COLUMNS, np.int64),
            np.zeros(_COLUMNS),
            np.zeros(_COLUMNS),
        )
        weakest = 0
        for belief in candidates[spans[row, 0] : spans[row, 1]]:
            fit, needed = 1.0, objective[weakest] / gains[belief]
            for entry in range(grid_first[belief], grid_first[belief + 1]):
                fit = min(fit, dense[grid_states[entry]] / grid_masses[entry])
                if fit <= needed:
                    break
            if fit > needed:
                chosen[weakest], fits[weakest], objective[weakest] = (
                    belief,
                    fit,
                    fit * gains[belief],
                )
                weakest = int(objective.argmin())

        loads = np.zeros((size, _COLUMNS))
        for column in range(_COLUMNS):
            for entry in range(grid_first[chosen[column]], grid_first[chosen[column] + 1]):
                if objective[column] > 0:
                    state = grid_states[entry]
                    loads[places[state], column] = fits[column] * grid_masses[entry] / dense[state]
        shares, used = _solve_packing_lp(loads, objective, least_pivot), np.zeros(size)
        for place in range(size):
            for column in range(_COLUMNS):
                used[place] += loads[place, column] * shares[column]
        excess = max(used.max(), 1.0)

        for column in range(_COLUMNS):
            if shares[column] > 0:
                parts[count], weights[count] = (
                    chosen[column],
                    shares[column] * fits[column] / excess,
                )
                count += 1
        for place in range(size):
            rest = 1 - used[place] / excess
            if rest > least_rest:
                parts[count], weights[count] = support[place], rest * dense[support[place]]
                count += 1
            dense[support[place]] = 0.0
        ends[row + 1] = count
    return weights[:count], parts[:count], ends


@compiled
def _solve_packing_lp(loads: Floats, objective: Floats, least_pivot: float) -> Floats:
    """Maximise  objective x  subject to  loads x <= 1  and  x >= 0,  by the simplex method."""
    rows, columns = loads.shape
    tableau = np.zeros((rows + 1, columns + 1))
    for row in range(rows + 1):
        for column in range(columns):
            tableau[row, column] = loads[row, column] if row < rows else -objective[column]
        tableau[row, columns] = row < rows
    basic, nonbasic = np.arange(columns, columns + rows), np.arange(columns)
    for _ in range(2 * columns):
        entering, leaving, least = tableau[rows, :columns].argmin(), -1, np.inf
        if tableau[rows, entering] >= -least_pivot * objective.max():
            break
        for row in range(rows):
            if tableau[row, entering] > least_pivot:
                # Of rows that tie, this takes the one with the greatest pivot.
                ratio = (max(tableau[row, columns], 0.0) + least_pivot**2) / tableau[row, entering]
                if ratio < least:
                    leaving, least = row, ratio
        if leaving < 0:
            break
        pivot, tableau[leaving, entering] = tableau[leaving, entering], 1.0
        for column in range(columns + 1):
            tableau[leaving, column] /= pivot
        for row in range(rows + 1):
            factor = tableau[row, entering]
            if row != leaving and factor != 0:
                tableau[row, entering] = 0.0
                for column in range(columns + 1):
                    tableau[row, column] -= factor * tableau[leaving, column]
        basic[leaving], nonbasic[entering] = nonbasic[entering], basic[leaving]
    shares = np.zeros(columns)
    for row in range(rows):
        if basic[row] < columns and tableau[row, columns] > least_pivot:
            shares[basic[row]] = tableau[row, columns]
    return shares
