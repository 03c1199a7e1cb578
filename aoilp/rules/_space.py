"""The search space of trees for one problem: each tree's policy, and its exact evaluation.

Each condition tests a feature, or the sum, difference or weighted difference of two. Each leaf
names an action. A state that does not allow the named action takes a fallback: of its own actions,
the one that is allowed in the most states. So every tree defines a policy.
"""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations, islice

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, Ints
from aoilp._runtime.failures import suppress_solver_failure
from aoilp.chains import Occupation
from aoilp.mdp import Policy, deterministic_policy, features_of, unchecked_policy
from aoilp.problems import Problem
from aoilp.rules._tree import Cells, Leaf, Quantity, Table, Tree, is_integer, nodes_of, with_subtree
from aoilp.solvers import best_pairs

# If the MDP has many actions, leaves may name only those that the optimal policy uses most. Their
# number is _STATE_ACTIONS divided by the number of states, clipped to this range.
_STATE_ACTIONS, _LEAST_ACTIONS, _MOST_ACTIONS = 300_000, 32, 256
# The model of an evaluation's work, in states reached. This many of the MDP's states cost as much
# as one state that the policy reaches, and each call has this fixed overhead.
_STATES_PER_REACHED, _WORK_OF_A_CALL = 64, 12_000
# The weights of a weighted difference, simplest first. They give the slope of a switching line.
_SLOPES = ((1, 2), (2, 1), (2, 3), (3, 2), (1, 3), (3, 1))
_MOST_COMBINED = 48
# The least range of a feature that is combined with another, and of one that also gets a weight. A
# feature with a narrower range is just as easily split on its own.
_LEAST_RANGE, _LEAST_RANGE_FOR_SLOPE = 2, 5


@dataclass(frozen=True, eq=False)
class EvaluatedTree:
    """A tree, evaluated exactly.

    Attributes:
        cost: The objective as a rate to be minimised; infinite if it could not be evaluated.
        overruns: By how much each constraint is violated, in `RuleSpace.units`; negative if slack.
        violation: The sum of the positive overruns, or 0 if the constraints are met.
    """

    tree: Tree
    cost: float
    overruns: Floats
    violation: float
    rates: Mapping[str, float]
    occupation: Occupation


class RuleSpace:
    """Evaluates trees. Here a leaf names an action by its index in ``actions``.

    Attributes:
        actions: The actions that a leaf may name, as indexes into the MDP's actions.
        has_all_actions: False if the MDP has so many actions that some were left out.
        preference: All the MDP's actions, in the order in which a state falls back on them.
        pairs: Shape (len(actions), S), the pair that each state takes if its leaf names each
            action.
        units: For each constraint, the change in its metric's rate that counts as an overrun of 1.
            This is the size of the constraint's level, unless the level is 0.
        work: The work of all evaluations so far, counted in states reached.
    """

    def __init__(self, problem: Problem, optimal: Occupation) -> None:
        self.problem, mdp = problem, problem.mdp
        self.cells = Cells(features_of(mdp).table(), mdp.n_states)
        self.quantities = quantities_of(self.cells.table)
        units = [abs(c.level) or problem.least_amount(c.metric) for c in problem.constraints]
        self.units = np.array(units)
        self.work = 0

        states_allowing = np.bincount(mdp.pair_action, minlength=len(mdp.actions))
        self.preference: Ints = np.argsort(-states_allowing, kind="stable")
        ranks = np.argsort(self.preference).astype(np.float64)
        fallback_pairs = best_pairs(mdp, ranks[mdp.pair_action])
        self.actions = self._nameable_actions(optimal)
        self.pairs = np.tile(fallback_pairs.astype(np.int32), (len(self.actions), 1))
        for row, action in zip(self.pairs, self.actions, strict=True):
            pairs = np.flatnonzero(mdp.pair_action == action)
            row[mdp.pair_state[pairs]] = pairs

    def policy_of(self, tree: Tree) -> Policy | Ints:
        """Return the tree's policy; if it is deterministic, as the pair chosen in each state."""
        cells, mdp = self.cells, self.problem.mdp
        named_actions, randomized = np.empty(cells.count, dtype=np.uint8), []
        for _, leaf, rows in cells.leaves(tree):
            named_actions[rows] = leaf.distribution[0][0]
            if leaf.is_randomized:
                randomized.append((leaf, rows))
        choice = np.take_along_axis(self.pairs, named_actions[cells.of_state][None], axis=0)[0]
        if not randomized:
            return choice
        probabilities = np.zeros(mdp.n_pairs)
        probabilities[choice] = 1.0
        for leaf, rows in randomized:
            states = np.flatnonzero(cells.states_in(rows))
            probabilities[choice[states]] = 0.0
            for action, probability in leaf.distribution:
                probabilities[self.pairs[action, states]] += probability
        return unchecked_policy(mdp, probabilities)

    def evaluate(self, tree: Tree) -> EvaluatedTree:
        return self._evaluate_policy(tree, self.policy_of(tree))

    def perturbed(
        self, evaluated: EvaluatedTree, leaf: int, named: int, instead_of: int, amount: float
    ) -> EvaluatedTree:
        """Evaluate a tree in which one leaf moves a little probability to another action.

        The leaf is given by its number in preorder. Only the states that the tree already reaches
        are changed. That gives the same result to first order, and it keeps long sequences of
        unlikely actions from making every state reachable.
        """
        mdp, policy = self.problem.mdp, self.policy_of(evaluated.tree)
        policy = policy if isinstance(policy, Policy) else deterministic_policy(mdp, policy)
        states = np.unique(mdp.pair_state[evaluated.occupation.pairs])
        _, _, cells = self.cells.leaves(evaluated.tree)[leaf]
        states = states[self.cells.states_in(cells)[states]]
        probabilities = policy.probabilities.copy()
        probabilities[self.pairs[instead_of, states]] -= amount
        probabilities[self.pairs[named, states]] += amount
        return self._evaluate_policy(evaluated.tree, unchecked_policy(mdp, probabilities))

    def without_a_leaf(self, found: EvaluatedTree, share: float) -> Iterator[Tree]:
        """For each leaf used in less than ``share`` of the slots, yield the tree without it."""
        pairs, weights = found.occupation.pairs, found.occupation.weights
        cells = self.cells.of_state[self.problem.mdp.pair_state[pairs]]
        time, nodes = np.bincount(cells, weights, self.cells.count), dict(nodes_of(found.tree))
        for path, _, own in self.cells.leaves(found.tree):
            if path and time[own].sum() < share * weights.sum():
                sibling = nodes[(*path[:-1], not path[-1])]
                smaller = with_subtree(found.tree, path[:-1], sibling)
                yield self.cells.without_redundant_splits(smaller)

    def naming_actions_taken(self, tree: Tree) -> Tree:
        """Return an equivalent tree. A leaf that always falls back on one action now names it."""
        pair_action, actions = self.problem.mdp.pair_action, self.actions.tolist()
        for path, leaf, cells in self.cells.leaves(tree):
            is_inside, probabilities = self.cells.states_in(cells), dict[int, float]()
            for named, probability in leaf.distribution:
                taken = pair_action[self.pairs[named, is_inside]]
                if taken.min() == taken.max() and taken[0] in actions:
                    named = actions.index(taken[0])
                probabilities[named] = probabilities.get(named, 0.0) + probability
            tree = with_subtree(tree, path, Leaf(tuple(sorted(probabilities.items()))))
        return self.cells.without_redundant_splits(tree)

    def _evaluate_policy(self, tree: Tree, policy: Policy | Ints) -> EvaluatedTree:
        problem = self.problem
        watch.checkpoint()
        self.work += problem.mdp.n_states // _STATES_PER_REACHED + _WORK_OF_A_CALL
        occupation = None
        with suppress_solver_failure():
            occupation = problem.occupation(policy)
        if occupation is None:
            # A poor tree can give a chain that double precision cannot solve. Skip that tree.
            return self._failed(tree, Occupation(np.empty(0, dtype=np.int32), np.empty(0)))
        self.work += len(occupation.pairs)
        is_finite = all(math.isfinite(problem.rate(occupation, name)) for name in problem.judged)
        if not (problem.time(occupation) > 0 and is_finite):
            return self._failed(tree, occupation)
        cost = problem.sign * problem.objective(occupation) / problem.criterion.span
        rates = problem.rates(occupation)
        overruns = np.array([c.sign * (rates[c.metric] - c.level) for c in problem.constraints])
        overruns /= self.units
        violation = 0.0 if problem.meets_constraints(occupation) else np.maximum(overruns, 0).sum()
        return EvaluatedTree(tree, cost, overruns, float(violation), rates, occupation)

    def _failed(self, tree: Tree, occupation: Occupation) -> EvaluatedTree:
        return EvaluatedTree(tree, math.inf, np.ones(len(self.units)), math.inf, {}, occupation)

    def _nameable_actions(self, optimal: Occupation) -> Ints:
        """Return the actions that leaves may name.

        An action that is only ever a state's sole choice is left out, since the fallback takes it.
        """
        mdp, count = self.problem.mdp, len(self.problem.mdp.actions)
        has_choice = (np.bincount(mdp.pair_state) > 1)[mdp.pair_state]
        actions = np.flatnonzero(np.bincount(mdp.pair_action[has_choice], minlength=count))
        use = np.bincount(mdp.pair_action[optimal.pairs], optimal.weights, minlength=count)
        most = np.clip(_STATE_ACTIONS // mdp.n_states, _LEAST_ACTIONS, _MOST_ACTIONS)
        self.has_all_actions = len(actions) <= most
        kept = np.sort(actions[np.argsort(-use[actions], kind="stable")[:most]])
        return kept if len(kept) else self.preference[:1]


def quantities_of(table: Table) -> list[Quantity]:
    """Return the quantities, simplest first.

    Only integer features are combined, so that a combination has no rounding error.
    """
    ranges = {
        name: range(int(column.min()), int(column.max()))
        for name, column in table.items()
        if is_integer(column) and column.max() - column.min() >= _LEAST_RANGE
    }

    def are_alike(first: str, second: str) -> bool:
        is_wide = min(len(ranges[first]), len(ranges[second])) >= _LEAST_RANGE_FOR_SLOPE
        return is_wide and (ranges[first] == ranges[second] or bool(_words(first) & _words(second)))

    def overtake_each_other(first: str, second: str) -> bool:
        """Tell whether each feature sometimes exceeds the other, as two sources' ages do.

        Only such pairs get weights. Where one always leads, their plain difference is what matters.
        """
        return bool((table[first] < table[second]).any() and (table[first] > table[second]).any())

    alike = list(islice((p for p in combinations(ranges, 2) if are_alike(*p)), _MOST_COMBINED))
    overtaking = [pair for pair in alike if overtake_each_other(*pair)]
    pairs = list(islice(combinations(ranges, 2), _MOST_COMBINED))
    combined = [
        *(Quantity(*pair) for pair in alike),
        *(Quantity(*pair, *slope) for slope in _SLOPES for pair in overtaking),
        *(Quantity(*pair, 1, sign) for pair in pairs for sign in (1, -1)),
    ]
    return [*map(Quantity, table), *list(dict.fromkeys(combined))[:_MOST_COMBINED]]


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", name.casefold()))
