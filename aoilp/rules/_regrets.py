"""The table to which trees are fitted. A *regret* is occupation measure times advantage.

The table has a row for each cell of states, and a column for each possible leaf. A large table is
reduced by importance sampling, with Horvitz and Thompson's (1952) weights.
"""

from collections.abc import Sequence

import numpy as np

from aoilp._runtime.arrays import Floats, Ints
from aoilp.chains import Occupation
from aoilp.mdp import Policy
from aoilp.rules._cells import rows_of
from aoilp.rules._fit import Regrets
from aoilp.rules._space import RuleSpace
from aoilp.rules._tree import Leaf

# The table only proposes trees, which are then evaluated on all states, so a sample is enough.
_MOST_ROWS = 1_500
# An action that worsens the gain has an infinite advantage. A big-M penalty replaces it: this many
# times the largest finite advantage.
_BIG_M = 1e6


def regrets_of(
    space: RuleSpace,
    occupation: Occupation,
    advantages: Floats,
    imitated: Policy | None = None,
    deviation_penalty: float = 0.0,
) -> Regrets:
    """Return the regrets of each action, in the cells that ``occupation`` reaches.

    If ``imitated`` is given, its randomised choices are possible leaves too. Deviating from that
    policy then costs ``deviation_penalty`` for each unit of occupation, plus ``deviation_penalty``
    in each state in which it randomises.
    """
    all_weights = np.bincount(space.problem.mdp.pair_state[occupation.pairs], occupation.weights)
    states = np.flatnonzero(all_weights > 0)
    weights, pairs = all_weights[states], space.pairs[:, states]
    losses = advantages[pairs]
    is_finite = np.isfinite(losses)
    losses[~is_finite] = _BIG_M * (np.abs(losses[is_finite]).max(initial=0.0) or 1.0)
    losses = (losses - losses.min(axis=0)) * weights
    labels = [Leaf.taking(action) for action in range(len(pairs))]
    if imitated:
        probabilities = imitated.probabilities[pairs]
        is_mixed = ((probabilities > 0) & (probabilities < 1)).any(axis=0)
        labels += _mixtures(pairs[:, is_mixed], probabilities[:, is_mixed])[: len(space.units)]
        matrix = probability_matrix(labels, len(pairs))
        agreement = [np.minimum(row[:, None], probabilities).sum(axis=0) for row in matrix]
        deviation = np.maximum(1 - np.array(agreement), 0)
        losses = matrix @ losses + deviation_penalty * (weights + is_mixed) * deviation

    cells, where = np.unique(space.cells.of_state[states], return_inverse=True)
    regrets = np.column_stack([np.bincount(where, row) for row in losses]).astype(np.float64)
    regrets -= regrets.min(axis=1, keepdims=True)
    rows, factors = _sample(regrets)
    table = rows_of(space.cells.table, cells[rows])
    return Regrets(table, space.quantities, labels, regrets[rows] * factors[:, None])


def probability_matrix(leaves: Sequence[Leaf], n_actions: int) -> Floats:
    """Return the probability of each action, in a row for each leaf."""
    matrix = np.zeros((len(leaves), n_actions))
    for row, leaf in zip(matrix, leaves, strict=True):
        for action, probability in leaf.distribution:
            row[action] = probability
    return matrix


def leaf_of(probabilities: Floats) -> Leaf:
    actions = np.flatnonzero(probabilities > 0)
    shares = probabilities[actions] / probabilities[actions].sum()
    return Leaf(tuple(zip(actions.tolist(), shares.tolist(), strict=True)))


def _mixtures(pairs: Ints, probabilities: Floats) -> list[Leaf]:
    leaves = []
    for own_pairs, own_probabilities in zip(pairs.T, probabilities.T, strict=True):
        # Named actions that the state forbids all lead to its fallback pair. Count that pair once.
        is_first = np.isin(np.arange(len(own_pairs)), np.unique(own_pairs, return_index=True)[1])
        leaves.append(leaf_of(own_probabilities * is_first))
    return leaves


def _sample(regrets: Floats) -> tuple[Ints, Floats]:
    """Return a sample of the rows, and the inverse of each one's probability of being kept.

    That probability is proportional to the square root of the row's least positive regret, up to 1.
    """
    least_regrets = np.where(regrets > 0, regrets, np.inf).min(axis=1, initial=np.inf)
    rows = np.flatnonzero(least_regrets < np.inf)
    if len(rows) <= _MOST_ROWS:
        return rows, np.ones(len(rows))
    # The square root favours small regrets, which lie where the best action changes.
    sizes = np.sqrt(least_regrets[rows])
    falling = np.sort(sizes)[::-1]
    tails = np.cumsum(falling[::-1])[::-1][:_MOST_ROWS]
    cutoff = (tails / (_MOST_ROWS - np.arange(_MOST_ROWS))).min()
    probabilities = np.minimum(sizes / cutoff, 1.0)
    is_kept = np.random.default_rng(0).random(len(rows)) < probabilities
    return rows[is_kept], 1 / probabilities[is_kept]
