"""The table of regrets, and fitting a tree to it by top-down induction with lookahead.

A *regret* is occupation measure times advantage. The table has a row for each cell of states, and a
column for each label. A large one is reduced by importance sampling, with Horvitz and Thompson's
(1952) weights.

Fitting is cost-sensitive classification in the manner of CART (Breiman, Friedman, Olshen and Stone,
1984). A label is a possible leaf, and its regret in a row is what it would lose there.

The impurity of each side of a split is  1 / sum(1 / R),  where R lists the labels' total regrets on
that side. Like the Gini index, and unlike min(R), it rewards a split that only prepares the next
one. In place of CART's greedy choice, limited discrepancy search (Harvey and Ginsberg, 1995) may
take one of the next best splits a few times on each path. Dynamic programming then divides the
leaves between the two sides.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, Ints
from aoilp._runtime.tolerances import SUM_ROUNDING
from aoilp.chains import Occupation
from aoilp.mdp import Policy
from aoilp.rules._space import RuleSpace
from aoilp.rules._tree import Condition, Leaf, Quantity, Split, Table, Tree, rows_of

# The number of splits tried at a node while discrepancies remain.
_BREADTH = 4
# A test of two features is harder to read than a test of one, so it must be better by this factor.
_TWO_FEATURE_PENALTY = 1.2
# The table only proposes trees, which are then evaluated on all states, so a sample is enough.
_MOST_ROWS = 1_500
# An action that worsens the gain has an infinite advantage. A big-M penalty replaces it: this many
# times the largest finite advantage.
_BIG_M = 1e6


class FittedTree(NamedTuple):
    regret: float
    tree: Tree


class Regrets:
    """``regrets[row, label]`` is at least 0, and ``table`` has the features of each row."""

    def __init__(
        self, table: Table, quantities: Sequence[Quantity], labels: Sequence[Leaf], regrets: Floats
    ) -> None:
        self.table, self.labels, self.regrets = table, labels, regrets
        self.rows: Ints = np.arange(len(regrets))
        self._quantities = quantities
        self._penalties = np.array([_penalty(quantity) for quantity in quantities])
        self._values: list[Floats] = []
        # NumPy sorts small integer types by radix sort, which is several times as fast.
        self._ranks = np.empty((len(quantities), len(regrets)), np.min_scalar_type(len(regrets)))
        for number, quantity in enumerate(quantities):
            values, self._ranks[number] = np.unique(quantity.of(table), return_inverse=True)
            self._values.append(values)
        self._known_splits: dict[bytes, list[tuple[Condition, Ints, Ints]]] = {}
        self._known_trees: dict[tuple[bytes, int], tuple[int, list[FittedTree]]] = {}

    def best_leaf(self, rows: Ints) -> FittedTree:
        totals = self.regrets[rows].sum(axis=0)
        return FittedTree(float(totals.min()), self.labels[int(totals.argmin())])

    def best_trees(
        self, rows: Ints, leaves: int, discrepancies: int = 0, negligible: float = 0.0
    ) -> list[FittedTree]:
        """Return the best tree found with at most 1, 2, ... leaves, as long as more leaves help.

        Args:
            discrepancies: How often a path from the root may take a split other than the best.
            negligible: Rows whose total regret is at most this are not split further.
        """
        best = [self.best_leaf(rows)]
        if leaves == 1 or best[0].regret <= negligible:
            return best
        key = (rows.tobytes(), discrepancies)
        known_leaves, known = self._known_trees.get(key, (0, []))
        if known_leaves >= leaves:
            return known[:leaves]
        splits = self.splits(rows)[: _BREADTH if discrepancies else 1]
        for rank, (condition, *sides) in enumerate(splits):
            below, above = (
                self.best_trees(side, leaves - 1, discrepancies - (rank > 0), negligible)
                for side in sides
            )
            _merge(best, condition, below, above, leaves)
        self._known_trees[key] = leaves, best
        return best

    def splits(self, rows: Ints) -> list[tuple[Condition, Ints, Ints]]:
        """Return promising conditions, the best first, with the rows below and above each."""
        if (key := rows.tobytes()) not in self._known_splits:
            watch.checkpoint()
            self._known_splits[key] = self._find_splits(rows)
        return self._known_splits[key]

    def best_conditions(self, rows: Ints, below: Floats, above: Floats) -> list[Condition]:
        """Return the best few conditions, given each row's regret on either side."""
        if len(rows) < 2 or not self._quantities:
            return []
        order, ranks = self._sorted(rows)
        scores = _sums_before(below[order]) + _sums_after(above[order])
        return [self._condition(ranks, *cut) for cut in self._best_cuts(scores, ranks)]

    def _find_splits(self, rows: Ints) -> list[tuple[Condition, Ints, Ints]]:
        if len(rows) < 2 or not self._quantities:
            return []
        order, ranks = self._sorted(rows)
        ordered = np.take(self.regrets[rows].T, order, axis=1)
        before, after = _sums_before(ordered), _sums_after(ordered)
        with np.errstate(divide="ignore", over="ignore"):
            impurity = 1 / (1 / before).sum(axis=0) + 1 / (1 / after).sum(axis=0)
        cuts = self._best_cuts(impurity, ranks)
        # For the last split on a path, the least regret is the right measure, so add its best cut.
        cuts[1:1] = self._best_cuts(before.min(axis=0) + after.min(axis=0), ranks)[:1]
        found: dict[bytes, tuple[Condition, Ints, Ints]] = {}
        for number, place in cuts:
            holds = self._ranks[number, rows] > ranks[number, place]
            if (key := (holds ^ holds[0]).tobytes()) not in found:
                found[key] = self._condition(ranks, number, place), rows[~holds], rows[holds]
        return list(found.values())

    def _sorted(self, rows: Ints) -> tuple[Ints, Ints]:
        ranks = self._ranks[:, rows]
        return np.argsort(ranks, axis=1, kind="stable"), np.sort(ranks, axis=1, kind="stable")

    def _best_cuts(self, scores: Floats, ranks: Ints) -> list[tuple[int, int]]:
        """Return the best cut of each of the best few quantities.

        A cut is the quantity's number, and the sorted position of the last row below the threshold.
        """
        scores[ranks[:, 1:] == ranks[:, :-1]] = np.inf
        least = scores.min(axis=1) * self._penalties
        numbers = np.argsort(least, kind="stable")[:_BREADTH].tolist()
        return [(n, int(scores[n].argmin())) for n in numbers if least[n] < np.inf]

    def _condition(self, ranks: Ints, number: int, place: int) -> Condition:
        low, high = self._values[number][ranks[number, place : place + 2]].tolist()
        return condition_between(self._quantities[number], low, high)


def condition_between(quantity: Quantity, low: float, high: float) -> Condition:
    """Return a condition that holds at ``high`` and not at ``low``."""
    if isinstance(low, float):
        return Condition(quantity, _roundest_between(low, high))
    may_be_zero = quantity.other is not None and low < 0 <= high
    return Condition(quantity, 0 if may_be_zero else (low + high + 1) // 2)


def _roundest_between(low: float, high: float) -> float:
    """Return a finite number with few digits that is above ``low`` and at most ``high``.

    It stays away from both ends if it can, so that a device's rounding errors do not cross it.
    """
    largest = float(np.finfo(float).max)
    middle = max(low, -largest) / 2 + min(high, largest) / 2
    candidates = (float(f"{middle:.{digits}e}") for digits in range(17))
    margin = (middle - max(low, -largest)) / 2
    clear = (x for x in candidates if low < x <= high and abs(x - middle) <= margin)
    return next(clear, min(high, largest))


def _penalty(quantity: Quantity) -> float:
    return 1 if quantity.other is None else _TWO_FEATURE_PENALTY


def _sums_before(ordered: Floats) -> Floats:
    return np.cumsum(ordered[..., :-1], axis=-1)


def _sums_after(ordered: Floats) -> Floats:
    # Subtracting from the total would be inaccurate: one huge regret would round the others away.
    return np.cumsum(ordered[..., :0:-1], axis=-1)[..., ::-1]


def _merge(
    best: list[FittedTree],
    condition: Condition,
    below: list[FittedTree],
    above: list[FittedTree],
    leaves: int,
) -> None:
    """Improve ``best`` by the trees that join one from ``below`` with one from ``above``."""
    for size in range(2, min(leaves, len(below) + len(above)) + 1):
        if size > len(best):
            best.append(best[-1])
        regret, count = math.inf, 0
        for left in range(max(1, size - len(above)), min(len(below), size - 1) + 1):
            if (total := below[left - 1].regret + above[size - left - 1].regret) < regret:
                regret, count = total, left
        if best[size - 2].regret <= best[size - 1].regret:
            best[size - 1] = best[size - 2]
        if regret * _penalty(condition.quantity) < best[size - 1].regret * (1 - SUM_ROUNDING):
            tree = Split(condition, below[count - 1].tree, above[size - count - 1].tree)
            best[size - 1] = FittedTree(regret, tree)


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
