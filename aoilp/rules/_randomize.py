"""Chooses the probabilities in a tree's leaves, to meet the constraints at the least cost.

This is sequential linear programming (Griffith and Stewart, 1961), without a trust region. The cost
and the overruns are linearised in the probabilities by finite differences. A small LP finds the
best probabilities, the result is evaluated exactly, and Broyden's update (1965) corrects the
slopes. A vertex of that LP randomises in at most one leaf for each constraint. The LP's Lagrange
multipliers are the tree's prices.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from aoilp._runtime.arrays import Floats, Ints
from aoilp._runtime.tolerances import MARGIN, NUDGE, PROBABILITY_NOISE, STEPS_SETTLED
from aoilp.lp import LinearProgram, LPResult, LPStatus, solve_with_highs
from aoilp.rules._regrets import Regrets, leaf_of, probability_matrix
from aoilp.rules._space import EvaluatedTree, RuleSpace
from aoilp.rules._tree import Tree, leaves_of, rows_by_leaf, with_subtree

_MOST_STEPS = 16
# Each slope costs an evaluation, so only this many new pairs of a leaf and an action are tried.
_MOST_NEW_VARIABLES = 10
# HiGHS's tolerances are absolute, so the LP is scaled up until they are below `MARGIN`.
_LP_SCALE = 1e3


@dataclass(frozen=True)
class PricedTree:
    """An evaluated tree, with the price of each constraint.

    A price is what relaxing the constraint would save: in cost if the tree meets the constraints,
    and otherwise in violation.
    """

    evaluated: EvaluatedTree
    prices: Floats

    def may_lose_to(self, other: EvaluatedTree) -> bool:
        """Tell whether ``other`` is better, to first order, once its leaves are adjusted."""
        extra_cost = 0.0 if self.evaluated.violation else other.cost - self.evaluated.cost
        return bool(extra_cost + self.prices @ (other.overruns - self.evaluated.overruns) < 0)


def randomized(
    space: RuleSpace, evaluated: EvaluatedTree, regrets: Regrets, rival: EvaluatedTree | None = None
) -> PricedTree:
    """Return the best tree found among those that differ from this one in their leaves.

    The work ends early once the result is unlikely to beat ``rival``.
    """
    prices = np.where(evaluated.overruns > 0, float(evaluated.violation > 0), 0.0)
    best = PricedTree(evaluated, prices)
    if not space.problem.constraints or not np.isfinite(evaluated.cost):
        return best
    model, is_remeasured = _LinearModel(space, evaluated, regrets), False
    for _ in range(_MOST_STEPS):
        probabilities, prices, is_feasible = model.optimum()
        has_moved = model.evaluated is not evaluated
        if has_moved and rival and model.would_lose(probabilities, is_feasible, rival):
            break
        if has_moved and model.has_converged(probabilities) and not is_remeasured:
            # Broyden's update gives secant slopes, but the prices need derivatives.
            model.remeasure()
            (probabilities, prices, is_feasible), is_remeasured = model.optimum(), True
        if model.evaluated is best.evaluated and is_feasible == (not best.evaluated.violation):
            best = PricedTree(best.evaluated, prices)
        if model.has_converged(probabilities) or not model.move_to(probabilities):
            break
        if _rank(model.evaluated, prices) <= _rank(best.evaluated, prices):
            best = PricedTree(model.evaluated, prices)
    return best


def _rank(evaluated: EvaluatedTree, prices: Floats) -> tuple[float, float]:
    """Return a sort key. It charges twice the price for using a constraint's tolerance.

    So a tree never wins by exceeding a level within that tolerance.
    """
    charge = 2 * float(prices @ np.maximum(evaluated.overruns + MARGIN, 0))
    return evaluated.violation, evaluated.cost + charge


class _LinearModel:
    """The cost and the overruns as linear functions of the probabilities in the leaves.

    Variable k is the probability of action ``actions[k]`` in the leaf ``leaf_numbers[k]``.
    ``slopes[:, k]`` is the derivative of the cost and the overruns with respect to it.
    """

    def __init__(self, space: RuleSpace, evaluated: EvaluatedTree, regrets: Regrets) -> None:
        self.space, self.evaluated = space, evaluated
        leaves = leaves_of(evaluated.tree)
        self.paths = list(leaves)
        matrix = probability_matrix(list(leaves.values()), len(space.actions))
        self.leaf_numbers, self.actions = _variables(evaluated.tree, matrix, regrets)
        self.probabilities = matrix[self.leaf_numbers, self.actions]
        likeliest = matrix.argmax(axis=1)[self.leaf_numbers]
        slopes = np.column_stack([*map(self._slope, self.leaf_numbers, self.actions, likeliest)])
        # Drop the actions that have no effect, or the LP would add and remove them arbitrarily.
        sizes = np.concatenate([[abs(evaluated.cost)], 1 + np.abs(evaluated.overruns)])
        has_effect = (np.abs(slopes) * NUDGE > PROBABILITY_NOISE * sizes[:, None]).any(axis=0)
        is_kept = has_effect | (self.probabilities > 0)
        self.leaf_numbers, self.actions = self.leaf_numbers[is_kept], self.actions[is_kept]
        self.probabilities, self.slopes = self.probabilities[is_kept], slopes[:, is_kept]

        # There is no room for a margin between an equal budget and floor, or at a level of 0.
        metrics = [(c.metric, c.level) for c in space.problem.constraints]
        self.margins = np.array([MARGIN * (metrics.count(m) == 1 and m[1] != 0) for m in metrics])

    def optimum(self) -> tuple[Floats, Floats, bool]:
        """Return the LP's best probabilities, its prices, and whether it is feasible."""
        count, size = len(self.margins), len(self.probabilities)
        same_leaf = np.unique(self.leaf_numbers)[:, None] == self.leaf_numbers
        room = self.slopes[1:] @ self.probabilities - self.evaluated.overruns - self.margins
        rhs = _LP_SCALE * np.concatenate([np.ones(len(same_leaf)), room])
        rows, unit = np.vstack([same_leaf, self.slopes[1:]]), abs(self.evaluated.cost) or 1.0

        def solved(objective: Floats, matrix: Floats) -> LPResult:
            program = LinearProgram(objective, sparse.csc_array(matrix), rhs, len(same_leaf))
            return solve_with_highs(program, options={"presolve": "off"})

        result = solved(self.slopes[0] / unit, rows)
        if not (is_feasible := result.status is LPStatus.OPTIMAL):
            # Minimise the violation instead, with a slack variable for each constraint.
            overruns = -np.eye(len(rows))[:, -count:]
            unit, objective = 1.0, np.append(np.zeros(size), np.ones(count))
            result = solved(objective, np.hstack([rows, overruns]))
        if result.status is not LPStatus.OPTIMAL:
            return self.probabilities, np.zeros(count), False
        probabilities = result.variables[:size] / _LP_SCALE
        probabilities *= probabilities > PROBABILITY_NOISE
        return probabilities, -unit * result.duals[-count:], is_feasible

    def would_lose(self, probabilities: Floats, is_feasible: bool, rival: EvaluatedTree) -> bool:
        """Tell whether the result would lose to a rival, even if the step gained twice as much."""
        change = self.slopes @ (probabilities - self.probabilities)
        if is_feasible:
            least_cost = self.evaluated.cost + change[0] - abs(change[0])
            return not rival.violation and least_cost > rival.cost
        overruns = self.evaluated.overruns + change[1:] - np.abs(change[1:])
        return bool(overruns.clip(min=0).sum() > rival.violation)

    def has_converged(self, probabilities: Floats) -> bool:
        step, evaluated = probabilities - self.probabilities, self.evaluated
        is_feasible = not evaluated.violation and (evaluated.overruns <= 0).all()
        is_best = abs(self.slopes[0] @ step) <= STEPS_SETTLED * abs(evaluated.cost)
        return bool(np.abs(step).max() <= PROBABILITY_NOISE or (is_feasible and is_best))

    def move_to(self, probabilities: Floats) -> bool:
        """Evaluate these probabilities and apply Broyden's update; return whether that worked."""
        moved = self.space.evaluate(self._tree(probabilities))
        if not np.isfinite(moved.cost):
            probabilities = (probabilities + self.probabilities) / 2
            moved = self.space.evaluate(self._tree(probabilities))
        step = probabilities - self.probabilities
        residual = _outcome(moved) - _outcome(self.evaluated) - self.slopes @ step
        if is_finite := bool(np.isfinite(moved.cost)):
            self.slopes += np.outer(residual, step) / (step @ step)
            self.evaluated, self.probabilities = moved, probabilities
        return is_finite

    def remeasure(self) -> None:
        """Measure the slopes anew in the leaves that randomise."""
        is_randomized = np.bincount(self.leaf_numbers, self.probabilities > 0) > 1
        for leaf in np.flatnonzero(is_randomized).tolist():
            variables = np.flatnonzero(self.leaf_numbers == leaf)
            likeliest = self.actions[variables[self.probabilities[variables].argmax()]]
            for variable in variables:
                self.slopes[:, variable] = self._slope(leaf, self.actions[variable], likeliest)

    def _slope(self, leaf: int, action: int, instead_of: int) -> Floats:
        """Return the slope of taking one action in place of another; 0 if the evaluation fails."""
        moved = self.evaluated
        if action != instead_of:
            moved = self.space.perturbed(moved, leaf, action, instead_of, NUDGE)
        change = _outcome(moved) - _outcome(self.evaluated)
        return change / NUDGE if np.isfinite(moved.cost) else np.zeros(len(change))

    def _tree(self, probabilities: Floats) -> Tree:
        tree = self.evaluated.tree
        for leaf in np.unique(self.leaf_numbers[probabilities != self.probabilities]):
            row, is_own = np.zeros(len(self.space.actions)), self.leaf_numbers == leaf
            row[self.actions[is_own]] = probabilities[is_own]
            tree = with_subtree(tree, self.paths[leaf], leaf_of(row))
        return tree


def _outcome(evaluated: EvaluatedTree) -> Floats:
    return np.concatenate([[evaluated.cost], evaluated.overruns])


def _variables(tree: Tree, matrix: Floats, regrets: Regrets) -> tuple[Ints, ...]:
    """Return the LP's variables, as an array of leaves and an array of actions.

    They are the actions in use, and the unused ones whose regret is least in comparison.
    """
    leaves = rows_by_leaf(tree, regrets.table, regrets.rows)
    totals = np.array([regrets.regrets[rows].sum(axis=0) for _, _, rows in leaves])
    now = (totals * matrix).sum(axis=1, keepdims=True)
    with np.errstate(invalid="ignore"):
        distance = np.where(matrix > 0, np.inf, np.nan_to_num(totals / (totals + now), nan=1.0))
    is_variable = matrix > 0
    is_variable.flat[np.argsort(distance, axis=None, kind="stable")[:_MOST_NEW_VARIABLES]] = True
    return np.nonzero(is_variable)
