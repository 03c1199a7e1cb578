"""The table to which trees are fitted: each cell's occupation times each action's advantage."""

from collections.abc import Sequence

import numpy as np

from aoilp._runtime.arrays import Floats, Ints
from aoilp.chains import Occupation
from aoilp.mdp import Policy
from aoilp.rules._cells import rows_of
from aoilp.rules._fit import Regrets
from aoilp.rules._space import RuleSpace
from aoilp.rules._tree import Leaf

# A tree is only proposed by this table, and judged on all states, so a sample of the cells will do.
_MOST_ROWS = 1_500
# An action that worsens the gain has an infinite advantage: here, so many times the greatest other.
_PROHIBITIVE = 1e6


def regrets_of(
    space: RuleSpace,
    occupation: Occupation,
    advantages: Floats,
    imitated: Policy | None = None,
    insistence: float = 0.0,
) -> Regrets:
    """Return the regrets of each action, in the cells that ``occupation`` reaches.

    The mixtures of an ``imitated`` policy are labels too. Departing from that policy then costs
    ``insistence`` for each unit of occupation, and as much again in each state that randomises.
    """
    all_weights = np.bincount(space.problem.mdp.pair_state[occupation.pairs], occupation.weights)
    states = np.flatnonzero(all_weights > 0)
    weights, pairs = all_weights[states], space.pairs[:, states]
    losses = advantages[pairs]
    is_finite = np.isfinite(losses)
    losses[~is_finite] = _PROHIBITIVE * (np.abs(losses[is_finite]).max(initial=0.0) or 1.0)
    losses = (losses - losses.min(axis=0)) * weights
    labels = [Leaf.taking(action) for action in range(len(pairs))]
    if imitated:
        chances = imitated.probabilities[pairs]
        is_mixed = ((chances > 0) & (chances < 1)).any(axis=0)
        labels += _mixtures(pairs[:, is_mixed], chances[:, is_mixed])[: len(space.units)]
        mixing = mixing_matrix(labels, len(pairs))
        agreement = np.array([np.minimum(row[:, None], chances).sum(axis=0) for row in mixing])
        losses = mixing @ losses + insistence * (weights + is_mixed) * np.maximum(1 - agreement, 0)

    cells, where = np.unique(space.cells.of_state[states], return_inverse=True)
    regrets = np.column_stack([np.bincount(where, row) for row in losses]).astype(np.float64)
    regrets -= regrets.min(axis=1, keepdims=True)
    rows, factors = _sample(regrets)
    table = rows_of(space.cells.table, cells[rows])
    return Regrets(table, space.quantities, labels, regrets[rows] * factors[:, None])


def mixing_matrix(leaves: Sequence[Leaf], n_actions: int) -> Floats:
    """Return the probability of each action, in a row for each leaf."""
    matrix = np.zeros((len(leaves), n_actions))
    for row, leaf in zip(matrix, leaves, strict=True):
        for action, chance in leaf.chances:
            row[action] = chance
    return matrix


def leaf_of(chances: Floats) -> Leaf:
    actions = np.flatnonzero(chances > 0)
    shares = chances[actions] / chances[actions].sum()
    return Leaf(tuple(zip(actions.tolist(), shares.tolist(), strict=True)))


def _mixtures(pairs: Ints, chances: Floats) -> list[Leaf]:
    leaves = []
    for own_pairs, own_chances in zip(pairs.T, chances.T, strict=True):
        # Several wishes come to the same pair where some are not allowed.
        is_first = np.isin(np.arange(len(own_pairs)), np.unique(own_pairs, return_index=True)[1])
        leaves.append(leaf_of(own_chances * is_first))
    return leaves


def _sample(regrets: Floats) -> tuple[Ints, Floats]:
    """Keep each row with a chance in proportion to its stake; return the inverse chances too."""
    stakes = np.where(regrets > 0, regrets, np.inf).min(axis=1, initial=np.inf)
    rows = np.flatnonzero(stakes < np.inf)
    if len(rows) <= _MOST_ROWS:
        return rows, np.ones(len(rows))
    # The root favours small stakes, which lie where the best action changes.
    sizes = np.sqrt(stakes[rows])
    falling = np.sort(sizes)[::-1]
    tails = np.cumsum(falling[::-1])[::-1][:_MOST_ROWS]
    certain = (tails / (_MOST_ROWS - np.arange(_MOST_ROWS))).min()
    chances = np.minimum(sizes / certain, 1.0)
    is_kept = np.random.default_rng(0).random(len(rows)) < chances
    return rows[is_kept], 1 / chances[is_kept]
