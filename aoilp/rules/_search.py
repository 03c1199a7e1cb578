"""The search for the best tree of each size, by multi-start local search.

A policy's loss is the sum of its pairs' advantages, weighted by its own occupation measure (the
performance difference lemma; Kakade and Langford, 2002). That measure is not known beforehand. So
the starting trees are fitted with the optimal policy's measure, blended with those of earlier fits,
and then evaluated exactly. Small trees also come from branch and bound. Local search then keeps
each small change that improves the exact objective. Each size starts from the best tree of the size
before, and the size asked for gets the most work.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import count, islice

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats
from aoilp._runtime.failures import suppress_solver_failure
from aoilp._runtime.tolerances import LEAST_IMPROVEMENT, RARE_LEAF, TREE_GAP
from aoilp.chains import Occupation, occupation_of
from aoilp.rules._branch_and_bound import BranchAndBound
from aoilp.rules._moves import neighbours
from aoilp.rules._optimum import Optimum
from aoilp.rules._randomize import PricedTree, randomized
from aoilp.rules._regrets import Regrets, regrets_of
from aoilp.rules._space import EvaluatedTree, RuleSpace
from aoilp.rules._tree import Tree
from aoilp.solvers import advantages

# A region with less than this share of the greedy tree's regret is not split.
_NEGLIGIBLE = 0.01
# Up to the first size, a tree is fitted from scratch at every size, by limited discrepancy search.
# Larger trees are fitted greedily, and only at multiples of the second number.
_SMALL_TREE, _REFIT_EVERY = 12, 8
# The number of fits at one size. Each blends in the occupation measure of the fit before.
_FITS = 3
# If rows times quantities is at most this, a fit may make two discrepancies instead of one.
_SMALL_TABLE = 5_000
# The local search gives up on a ranking of changes after this many fail in a row.
_PATIENCE = 8
# The work spent on each size, in states reached: a fixed part, and a part per state of the MDP.
_EFFORT, _EFFORT_PER_STATE = 600_000, 0.1
# Under constraints the work is multiplied by this, since the leaves' probabilities are optimised.
_EFFORT_UNDER_CONSTRAINTS = 3
# Under the average criterion, transient states have no weight, though they decide which recurrent
# class is reached. So they get this share of their occupation measure under this discount.
_TRANSIENT_SHARE, _TRANSIENT_DISCOUNT = 1e-3, 0.99
# A tree that loses more than this share behaves unlike the optimal policy. Changes to it are then
# also ranked by its own values, and other starts are tried.
_FAR_FROM_OPTIMAL = 0.01
# Branch and bound runs only on models of up to this many states.
_MOST_STATES_TO_BOUND = 3_000
# Its work limits, in transitions read: a brief search at each size, and at the end a full search of
# the trees with up to _FULLY_SEARCHED leaves.
_BRIEF_WORK, _FULL_WORK, _FULLY_SEARCHED = 1e8, 1e10, 3


class TreeSearch:
    """The state of the search, from one size to the next.

    Attributes:
        best: The best tree so far, or None.
        proven_leaves: No axis-parallel deterministic tree of up to this many leaves is better.
    """

    def __init__(self, space: RuleSpace, optimum: Optimum) -> None:
        problem, solution = optimum.problem, optimum.solution
        self.space, self.policy, self.advantages = space, solution.policy, optimum.advantages
        self.least_cost = problem.sign * solution.objective / problem.criterion.span
        self.optimal = optimum.occupation
        if problem.criterion.is_average:
            early = occupation_of(problem.mdp, solution.policy, _TRANSIENT_DISCOUNT)
            self.optimal = Occupation.mixed([(1.0, self.optimal), (_TRANSIENT_SHARE, early)])
        self.best: PricedTree | None = None
        self.proven_leaves = 0
        self._scale = optimum.scale / problem.criterion.span
        self._tried: set[Tree] = set()
        self._first_regrets = regrets_of(space, self.optimal, self.advantages)
        self._starts: list[PricedTree] = []
        self._work_limit = 0.0
        self._exact_search = None
        if problem.mdp.n_states <= _MOST_STATES_TO_BOUND:
            self._exact_search = BranchAndBound(space, optimum, self._loss_to_beat, self._offer)

    def trees(self) -> Iterator[EvaluatedTree]:
        """Yield the best tree with at most 1, 2, ... leaves."""
        for leaves in count(1):
            with watch.stage(f"Fitting a rule: leaf {leaves}"):
                watch.checkpoint("Fitting a rule")
                self._grow(leaves)
            yield self._incumbent.evaluated

    def finish(self, leaves: int) -> None:
        """Try the starts that are left at the last size, and search the smallest trees fully.

        The full search is quick where a larger tree is already far better.
        """
        with watch.stage("Trying other rules"):
            self._renew_effort()
            self._improve_other_starts(leaves)
            for size in range(2, min(leaves, _FULLY_SEARCHED) + 1):
                self._branch_and_bound(size, _FULL_WORK)

    def without_rare_leaves(self) -> EvaluatedTree:
        """Drop the leaves that are hardly ever used and gain almost nothing, as near a cap."""
        space, found = self.space, self._incumbent.evaluated
        most = found.cost + RARE_LEAF * self._scale

        def is_as_good(tree: EvaluatedTree) -> bool:
            return not tree.violation and tree.cost <= most

        while True:
            trees = map(space.evaluate, space.without_a_leaf(found, RARE_LEAF))
            adjusted = (randomized(space, tree, self._first_regrets).evaluated for tree in trees)
            if (smaller := next(filter(is_as_good, adjusted), None)) is None:
                return found
            found = smaller

    @property
    def _incumbent(self) -> PricedTree:
        assert self.best
        return self.best

    @property
    def _is_out_of_work(self) -> bool:
        return self.space.work >= self._work_limit

    def _renew_effort(self) -> None:
        problem = self.space.problem
        effort = _EFFORT + _EFFORT_PER_STATE * problem.mdp.n_states
        factor = _EFFORT_UNDER_CONSTRAINTS if problem.constraints else 1
        self._work_limit = self.space.work + effort * factor

    def _grow(self, leaves: int) -> None:
        self._renew_effort()
        began, starts = self.space.work, [self.best] if self.best else []
        if leaves <= _SMALL_TREE or leaves % _REFIT_EVERY == 0:
            starts += filter(None, self._fit(leaves))
        self._starts = [start for start in starts if start is not self.best]
        self._starts.sort(key=lambda start: (start.evaluated.violation, start.evaluated.cost))
        self._improve(self._incumbent, leaves)
        self._work_limit = min(self._work_limit, began + _EFFORT)
        self._improve_other_starts(leaves)
        before = self.best
        self._branch_and_bound(leaves, _BRIEF_WORK)
        if self.best is not before:
            self._renew_effort()
            self._improve(self._incumbent, leaves)

    def _improve_other_starts(self, leaves: int) -> None:
        while self._starts and not self._is_out_of_work and self._is_far(self._incumbent):
            self._improve(self._starts.pop(0), leaves)

    def _branch_and_bound(self, leaves: int, work: float) -> None:
        exact = self._exact_search
        if exact and self.proven_leaves == leaves - 1 and exact.search(leaves, work):
            self.proven_leaves = leaves

    def _loss_to_beat(self) -> float:
        best = self._incumbent.evaluated
        return math.inf if best.violation else best.cost - self.least_cost - TREE_GAP * self._scale

    def _offer(self, tree: Tree) -> None:
        self._try(self.space.cells.without_redundant_splits(tree), self._first_regrets, self.best)

    def _is_far(self, found: PricedTree) -> bool:
        loss = found.evaluated.cost - self.least_cost
        return bool(found.evaluated.violation) or loss > _FAR_FROM_OPTIMAL * self._scale

    def _fit(self, leaves: int) -> Iterator[PricedTree | None]:
        """Yield trees that are fitted from scratch, or None for one that was tried before."""
        space, regrets = self.space, self._first_regrets
        if leaves == 1:
            for label in np.argsort(regrets.regrets.sum(axis=0))[:_PATIENCE]:
                yield self._try(regrets.labels[label], regrets)
                if self._is_out_of_work:
                    break
            return
        occupation, fitted = self.optimal, set[Tree]()
        while len(fitted) < _FITS and (tree := self._fitted(regrets, leaves)) not in fitted:
            fitted.add(tree)
            yield (found := self._try(tree, regrets))
            if self._is_out_of_work:
                return
            own = (found.evaluated if found else space.evaluate(tree)).occupation
            occupation = Occupation.mixed([(0.5, occupation), (0.5, own)])
            regrets = regrets_of(space, occupation, self.advantages)
        # Where the optimal policy randomises or its actions tie, every such action has regret 0. So
        # also fit a tree that imitates the optimal policy.
        shortfall = abs(self._incumbent.evaluated.cost - self.least_cost)
        deviation_penalty = shortfall if 0 < shortfall < np.inf else 1.0
        imitating = regrets_of(space, self.optimal, self.advantages, self.policy, deviation_penalty)
        yield self._try(self._fitted(imitating, leaves), regrets)

    def _fitted(self, regrets: Regrets, leaves: int) -> Tree:
        greedy = regrets.best_trees(regrets.rows, leaves)[-1]
        if leaves > _SMALL_TREE:
            return greedy.tree
        discrepancies = 2 if len(regrets.rows) * len(self.space.quantities) <= _SMALL_TABLE else 1
        negligible = _NEGLIGIBLE * greedy.regret
        return regrets.best_trees(regrets.rows, leaves, discrepancies, negligible)[-1].tree

    def _improve(self, current: PricedTree, leaves: int) -> None:
        while not self._is_out_of_work and (better := self._better_neighbour(current, leaves)):
            current = better

    def _better_neighbour(self, current: PricedTree, leaves: int) -> PricedTree | None:
        for regrets in self._rankings(current):
            trees = neighbours(current.evaluated.tree, regrets, leaves)
            for tree in islice((tree for tree in trees if tree not in self._tried), _PATIENCE):
                found = self._try(tree, regrets, current)
                if found and _is_better(found.evaluated, current.evaluated):
                    return found
                if self._is_out_of_work:
                    return None
        return None

    def _rankings(self, current: PricedTree) -> Iterator[Regrets]:
        """Yield the tables of regrets by which changes to a tree are ranked.

        A tree's own advantages give the exact gradient of its objective. They need its values in
        every state, which is expensive. So on a large model they are used only until the tree meets
        the constraints.
        """
        problem, tree = self.space.problem, current.evaluated
        n_states = problem.mdp.n_states
        is_affordable = np.isfinite(tree.cost) and (n_states <= _EFFORT or tree.violation)
        # Under constraints, a small tree's multipliers can be far from those of the optimum.
        is_wanted = is_affordable and problem.constraints
        if is_wanted and (own := self._own_advantages(current)) is not None:
            yield regrets_of(self.space, tree.occupation, own)
            return
        occupation = Occupation.mixed([(0.5, self.optimal), (0.5, tree.occupation)])
        yield regrets_of(self.space, occupation, self.advantages)
        is_wanted = is_affordable and n_states <= _MOST_STATES_TO_BOUND and self._is_far(current)
        if is_wanted and (own := self._own_advantages(current)) is not None:
            yield regrets_of(self.space, tree.occupation, own)

    def _own_advantages(self, current: PricedTree) -> Floats | None:
        """Return the advantages under a tree's own values, at its own Lagrange multipliers."""
        problem, tree = self.space.problem, current.evaluated
        # While the tree breaks a constraint, only the constraints' terms count.
        ratio = tree.cost if problem.per and not tree.violation else 0.0
        cost = problem.lagrangian_cost(current.prices / self.space.units, not tree.violation, ratio)
        with suppress_solver_failure():
            policy = self.space.policy_of(tree.tree)
            values = problem.criterion.values(problem.mdp, policy, cost)
            discounts = np.where(problem.criterion.last_pairs(problem.mdp), 0.0, problem.discount)
            return advantages(problem.mdp, cost, discounts, values)
        return None

    def _try(
        self, tree: Tree, regrets: Regrets, rival: PricedTree | None = None
    ) -> PricedTree | None:
        """Evaluate a tree, unless it was tried before or seems unable to beat ``rival``."""
        if tree in self._tried:
            return None
        self._tried.add(tree)
        evaluated = self.space.evaluate(tree)
        # Optimising the leaves' probabilities takes many evaluations, and seldom gains more than
        # the first-order estimate predicts.
        if rival and not (_is_better(evaluated, rival.evaluated) or rival.may_lose_to(evaluated)):
            return None
        rival = rival or self.best
        found = randomized(self.space, evaluated, regrets, rival.evaluated if rival else None)
        tidy = self.space.cells.without_redundant_splits(found.evaluated.tree)
        found = PricedTree(replace(found.evaluated, tree=tidy), found.prices)
        if self.best is None or _is_better(found.evaluated, self.best.evaluated):
            self.best = found
        return found


def _is_better(candidate: EvaluatedTree, other: EvaluatedTree) -> bool:
    if candidate.violation or other.violation:
        return candidate.violation < other.violation * (1 - LEAST_IMPROVEMENT)
    return candidate.cost < other.cost - LEAST_IMPROVEMENT * abs(other.cost)
