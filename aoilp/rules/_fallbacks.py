"""Describes by their features the states that forbid a rule's actions, for use in exported code.

If the features do not determine those states, or only by a very long description, the rule gets one
more input for that action. It is 1 where the action is allowed and 0 elsewhere.
"""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Flags
from aoilp.errors import InvalidInput
from aoilp.mdp import MDP, features_of, label, layout_of
from aoilp.rules._regrets import Regrets
from aoilp.rules._source import distinct
from aoilp.rules._space import RuleSpace
from aoilp.rules._tree import (
    Case,
    Condition,
    Fallback,
    Leaf,
    Quantity,
    Split,
    Tree,
    nodes_of,
    rows_of,
)

_ALLOWED, _FORBIDDEN = Leaf.taking(0), Leaf.taking(1)
_MOST_LEAVES = 24
# A description is fitted to a sample of the cells. Each round adds cells that it still gets wrong.
_ROWS_ADDED, _MOST_ROUNDS = 300, 16


class Inputs:
    """Gives a state's features, and the ``flags`` that say whether an action is allowed in it."""

    def __init__(self, mdp: MDP, flags: Mapping[str, int]) -> None:
        self.flags, self._mdp, self._features = flags, mdp, features_of(mdp)

    def __call__(self, state: Any) -> Mapping[str, Any]:
        if not self.flags:
            return self._features.of(state)
        mdp = self._mdp
        if state not in mdp.states:
            example = mdp.states[0]
            raise InvalidInput(f"{state!r} is not a state of this MDP; pass one like {example!r}")
        allowed = mdp.pair_action[layout_of(mdp).pairs_of(mdp.states.index(state))].tolist()
        flags = {name: action in allowed for name, action in self.flags.items()}
        return {**self._features.of(state), **flags}


def fallbacks_of(space: RuleSpace, tree: Tree) -> tuple[list[Fallback], Inputs]:
    """Return the fallbacks that the tree needs, with actions numbered as in the MDP."""
    mdp, changes = space.problem.mdp, _changes(space, tree)
    cases = {action: _described(space, action) for action in dict(changes)}
    undescribed = [action for action, described in cases.items() if described is None]
    names = (f"{label(mdp.actions[action])}_allowed" for action in undescribed)
    flags = dict(zip(undescribed, distinct(names, features_of(mdp).names), strict=True))
    fallbacks = [
        Fallback(old, new, cases[old] or (((Condition(Quantity(flags[old]), 1), False),),))
        for old, new in changes
    ]
    return fallbacks, Inputs(mdp, {name: action for action, name in flags.items()})


def _changes(space: RuleSpace, tree: Tree) -> list[tuple[int, int]]:
    """Return a list of (action, replacement). Applied in order, it gives each state's fallback."""
    pair_action, refused, needed = space.problem.mdp.pair_action, set(), set()
    for _, leaf, cells in space.cells.leaves(tree):
        is_inside = space.cells.states_in(cells)
        for named, _ in leaf.distribution:
            action, taken = int(space.actions[named]), pair_action[space.pairs[named, is_inside]]
            if others := set(np.unique(taken[taken != action]).tolist()):
                refused.add(action)
                needed |= others
    chain = [action for action in space.preference.tolist() if action in needed]
    return [(action, chain[0]) for action in sorted(refused - set(chain[:1]))] + [*pairwise(chain)]


def _described(space: RuleSpace, action: int) -> tuple[Case, ...] | None:
    """Return cases that match exactly the states that forbid the action, or None."""
    watch.checkpoint()
    mdp, cells = space.problem.mdp, space.cells
    is_allowed = np.zeros(mdp.n_states, dtype=bool)
    is_allowed[mdp.pair_state[mdp.pair_action == action]] = True
    is_forbidden = np.ones(cells.count, dtype=bool)
    is_forbidden[cells.of_state[is_allowed]] = False
    if not is_forbidden[cells.of_state[~is_allowed]].all():
        return None

    rng, rows = np.random.default_rng(0), np.empty(0, dtype=np.intp)
    wrong = np.arange(cells.count)
    for _ in range(_MOST_ROUNDS):
        rows = np.union1d(rows, rng.choice(wrong, min(len(wrong), _ROWS_ADDED), replace=False))
        errors = np.column_stack([is_forbidden[rows], ~is_forbidden[rows]]).astype(np.float64)
        features = rows_of(cells.table, rows)
        table = Regrets(features, space.quantities, (_ALLOWED, _FORBIDDEN), errors)
        fitted = table.best_trees(table.rows, _MOST_LEAVES)[-1]
        if fitted.regret:
            return None
        leaves = cells.leaves(fitted.tree)
        mistakes = [own[is_forbidden[own] != (leaf == _FORBIDDEN)] for _, leaf, own in leaves]
        if not len(wrong := np.concatenate(mistakes)):
            return _cases(space, fitted.tree, is_forbidden)
    return None


def _cases(space: RuleSpace, tree: Tree, is_forbidden: Flags) -> tuple[Case, ...]:
    """Return the paths to the leaves that say "forbidden", without redundant conditions."""

    def matching(case: Case) -> Flags:
        matches = np.ones(len(is_forbidden), dtype=bool)
        for condition, holds in case:
            matches &= condition.holds(space.cells.table) == holds
        return matches

    conditions, cases, is_uncovered = {}, [], is_forbidden.copy()
    for path, node in sorted(nodes_of(tree), key=lambda item: len(item[0])):
        if isinstance(node, Split):
            conditions[path] = node.condition
        elif node == _FORBIDDEN:
            case = tuple((conditions[path[:depth]], holds) for depth, holds in enumerate(path))
            if not is_uncovered[matching(case)].any():
                continue
            for step in case:
                shorter = tuple(other for other in case if other != step)
                case = shorter if is_forbidden[matching(shorter)].all() else case
            cases.append(case)
            is_uncovered &= ~matching(case)
    return tuple(cases)
