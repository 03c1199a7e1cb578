"""Threshold policies in one feature. States that agree in the other features form one *line*.

A state's *place* on its line is the rank of its value of the feature. A threshold is a real number
t, under which the state at place r takes the action with probability  r + 1 - t,  clipped to [0,
1]. So the thresholds that are acceptable to a state form an interval, and a line has a threshold if
the intervals of its states intersect.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoilp._runtime.arrays import Flags, Floats, Ints
from aoilp.mdp import Policy, layout_of, unchecked_policy
from aoilp.rules._tree import grouped
from aoilp.solvers import best_pairs


class Intervals(NamedTuple):
    low: Floats
    high: Floats


class ThresholdLines:
    """The states that allow both ``action`` and another, on their lines.

    Attributes:
        states: Their numbers, in the order of ``pairs``, ``line``, ``place`` and ``probabilities``.
        probabilities: The probability with which ``policy`` takes the action.
        values: The value of the feature at each place.
        examples: A state on each line.
    """

    def __init__(
        self,
        policy: Policy,
        action: int,
        feature: NDArray[Any],
        others: Sequence[NDArray[Any]],
        rising: bool = True,
    ) -> None:
        self.policy, self.action, self.rising, mdp = policy, action, rising, policy.mdp
        has_choice = np.bincount(mdp.pair_state)[mdp.pair_state] > 1
        self.pairs = np.flatnonzero(has_choice & (mdp.pair_action == action))
        self.states = mdp.pair_state[self.pairs]
        self.probabilities = policy.probabilities[self.pairs]
        self.line, examples = grouped([column[self.states] for column in others], len(self.states))
        self.examples = self.states[examples]
        self.values, self.place = np.unique(feature[self.states], return_inverse=True)
        if not rising:
            self.values, self.place = self.values[::-1], len(self.values) - 1 - self.place

    def trend(self) -> float:
        """Return a number that is positive if the action is taken more at later places."""
        middles = np.bincount(self.line, self.place) / np.bincount(self.line)
        return float(((self.place - middles[self.line]) * self.probabilities).sum())

    def policy_intervals(self) -> Intervals:
        """Return for each state the thresholds that agree with the policy."""
        exact = self.place + 1 - self.probabilities
        return Intervals(
            np.where(self.probabilities < 1, exact, -np.inf),
            np.where(self.probabilities > 0, exact, np.inf),
        )

    def optimal_intervals(self, is_optimal: Flags) -> Intervals:
        """Return for each state the thresholds under which it takes only optimal pairs."""
        may_take = is_optimal[self.pairs]
        n_optimal = layout_of(self.policy.mdp).per_state(is_optimal.astype(np.float64))
        may_leave = n_optimal[self.states] > may_take
        return Intervals(
            np.where(may_take, -np.inf, self.place + 1), np.where(may_leave, np.inf, self.place)
        )

    def intersection(self, intervals: Intervals, is_required: Flags) -> Intervals:
        """Return for each line the thresholds that are acceptable to all its required states."""
        low = np.zeros(len(self.examples))
        high = np.full(len(self.examples), float(len(self.values)))
        np.maximum.at(low, self.line[is_required], intervals.low[is_required])
        np.minimum.at(high, self.line[is_required], intervals.high[is_required])
        return Intervals(low, high)

    def conflict(self, intervals: Intervals, is_required: Flags, weights: Floats) -> Ints | None:
        """Return a state that takes the action and a later one that does not, if there are any."""
        high = self.intersection(intervals, is_required).high
        late = np.flatnonzero(is_required & (intervals.low > high[self.line]))
        if not len(late):
            return None
        second = late[weights[self.states[late]].argmax()]
        is_on_line = is_required & (self.line == self.line[second])
        early = is_on_line & (intervals.high < intervals.low[second])
        first = np.flatnonzero(early)[weights[self.states[early]].argmax()]
        return self.states[[first, second]]

    def alternatives(self, advantages: Floats) -> Floats:
        """Return for each pair its probability, given that the action is not taken."""
        mdp = self.policy.mdp
        probabilities, scores = self.policy.probabilities.copy(), np.nan_to_num(advantages)
        probabilities[self.pairs], scores[self.pairs] = 0.0, np.inf
        is_lacking = layout_of(mdp).per_state(probabilities) == 0
        probabilities[best_pairs(mdp, scores)[is_lacking]] = 1.0
        return probabilities / layout_of(mdp).per_state(probabilities)[mdp.pair_state]

    def policy_at(self, thresholds: Floats, is_set: Flags, alternatives: Floats) -> Policy:
        """Return the policy with these thresholds on the lines that ``is_set`` marks."""
        mdp, of_action = self.policy.mdp, np.clip(self.place + 1 - thresholds[self.line], 0, 1)
        of_action = np.where(is_set[self.line], of_action, self.probabilities)
        rest = np.ones(mdp.n_states)
        rest[self.states] = 1 - of_action
        probabilities = alternatives * rest[mdp.pair_state]
        probabilities[self.pairs] = of_action
        return unchecked_policy(mdp, probabilities)
