"""The three ways in which a plan turns the sources' states into their actions.

Each takes the number of every source's state, and returns its pair, both as its own MDP numbers
them; or None if it has no actions that keep the limits.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from aoilp._runtime.arrays import Ints
from aoilp.fleets._dispatch import choose, workspace
from aoilp.fleets._joint import Joint
from aoilp.fleets._priorities import RandomizedRule
from aoilp.fleets._stack import Stack
from aoilp.mdp import Policy, layout_of


class Decider(Protocol):
    def __call__(self, numbers: Ints, random: np.random.Generator) -> Ints | None: ...


class ByPriority:
    """The rule that was simulated, by the same code."""

    def __init__(self, rule: RandomizedRule, stack: Stack, kind_of: Ints) -> None:
        self._rule, self._own_pairs = rule, stack.own_pairs
        self._offsets = stack.state_offsets[kind_of]
        self._work_shape = workspace(rule.tables, len(kind_of)).shape

    def __call__(self, numbers: Ints, random: np.random.Generator) -> Ints | None:
        tables, lots = self._rule.tables, self._rule.draw(random, 1, len(numbers))[0]
        chosen, room = np.empty(len(numbers), dtype=np.int64), tables.levels.copy()
        work = np.empty(self._work_shape, dtype=np.int64)
        choose(tables, numbers + self._offsets, lots, room, 0, chosen, work)
        return None if (room[: tables.n_limits] < 0).any() else self._own_pairs[chosen]


class ByOwnPolicies:
    """With no limits, each source follows the policy of its kind."""

    def __init__(self, policies: Sequence[Policy], kind_of: Ints) -> None:
        self._policies = [policies[kind] for kind in kind_of.tolist()]

    def __call__(self, numbers: Ints, random: np.random.Generator) -> Ints:
        lots = random.random(len(numbers)).tolist()
        return np.array(list(map(_drawn, self._policies, numbers.tolist(), lots)))


class ByJointPolicy:
    """A policy of the product MDP."""

    def __init__(self, joint: Joint, policy: Policy) -> None:
        self._joint, self._policy = joint, policy

    def __call__(self, numbers: Ints, random: np.random.Generator) -> Ints | None:
        state = self._joint.states.number_of(numbers.tolist())
        if state is None:
            return None
        return self._joint.members[_drawn(self._policy, state, random.random())]


def _drawn(policy: Policy, state: int, lot: float) -> int:
    pairs = [pair for pair in layout_of(policy.mdp).pairs_of(state) if policy.probabilities[pair]]
    for pair in pairs[:-1]:
        lot -= policy.probabilities[pair]
        if lot < 0:
            return pair
    return pairs[-1]
