"""How much a slot beyond a cap would differ from a slot at the cap.

If the rules without the cap are available, they give the answer. Otherwise it is approximated in
two ways: by calling the capped rules at a state beyond the cap, and by extrapolating linearly from
the levels just below the cap. Both ignore what happens only at the cap itself, such as the penalty
of a deadline.
"""

import math
from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from aoilp._runtime.arrays import Floats, Ints
from aoilp._runtime.failures import attempt
from aoilp._runtime.tolerances import SAME_NUMBER
from aoilp.exploration import Step, Steps, listed_steps
from aoilp.mdp import MDP, Layout, layout_of, number_at, replaced
from aoilp.reductions.caps._detection import Cap
from aoilp.reductions.caps._parameters import StepsOf

_LEVELS_SEARCHED, _LEVELS_OF_A_TREND = 12, 5

_made: WeakKeyDictionary[MDP, dict[Cap, "Differences"]] = WeakKeyDictionary()


def differences_of(mdp: MDP, cap: Cap) -> "Differences":
    """Return a cached object, so that the policies of one MDP share the calls to its rules."""
    known = _made.setdefault(mdp, {})
    if cap not in known:
        known[cap] = Differences(layout_of(mdp), cap)
    return known[cap]


class Differences:
    """The differences between states at one cap and the same states beyond it.

    A difference is a vector. It has an entry for each metric's amount, and a last entry for the
    total variation distance between the distributions of the next state. Each entry is the maximum
    over the actions.
    """

    def __init__(self, layout: Layout, cap: Cap) -> None:
        self._layout, self._cap, self._names = layout, cap, list(layout.metrics)
        own = layout.parts.origin.dynamics.value
        self._rules: StepsOf | None = cap.uncapped_steps or (own and own.steps)
        self._answers: dict[tuple[int, Any], Steps] = {}
        self._below = np.unique(cap.levels)[-2::-1][:_LEVELS_SEARCHED].tolist()
        self._trend = cache(self._trend_of)

    def at(self, numbers: Ints, rise: float) -> tuple[Floats, Floats]:
        """Return how the amounts and transitions of these states change ``rise`` above the cap."""
        cap, states = self._cap, numbers.tolist()
        level = self._above(rise)
        tops, highs = self._steps(states, cap.top), self._steps(states, level)
        found = self._each(tops, cap.top, highs, level)
        if not cap.uncapped_steps and self._below:
            lower = self._below[0]
            found = np.minimum(found, self._each(self._steps(states, lower), lower, highs, level))
        if is_missing := self._missing_entries(states):
            trends = np.array(list(map(self._trend, states))) * (level - cap.top)
            found[:, is_missing] = np.maximum(found, trends)[:, is_missing]
        return found[:, :-1], np.minimum(found[:, -1], 1.0)

    def has_trap_beyond_cap(self, numbers: Ints, rise: float) -> bool:
        """Say whether the field can fall below the cap when at it, but not ``rise`` above it."""
        cap, states = self._cap, numbers.tolist()

        def falls(level: Any) -> bool | None:
            steps = [step for each in self._steps(states, level) for step in each.values()]
            levels = (
                self._level(state)
                for step in steps
                for state in self._clipped_successors(step, level)
            )
            return any(each < cap.top for each in levels) if steps else None

        return bool(cap.uncapped_steps and falls(cap.top)) and falls(self._above(rise)) is False

    def _above(self, rise: float) -> Any:
        return self._cap.top + (math.ceil(rise) if self._cap.top % 1 == 0 else rise)

    def may_vary_only_beyond_cap(self, numbers: Ints, metrics: Sequence[str]) -> bool:
        """Say whether these metrics might depend on the state only beyond the cap.

        That is possible if they depend only on the action in the MDP, and the uncapped rules do not
        give them all.
        """
        parts, missing = self._layout.parts, self._missing_entries(numbers.tolist())
        if not self._cap.is_age_like or not any(self._names.index(m) in missing for m in metrics):
            return False
        of_action = np.zeros(len(parts.actions))
        for amounts in map(self._layout.metrics.__getitem__, metrics):
            of_action[parts.pair_action] = amounts
            if not np.allclose(amounts, of_action[parts.pair_action], SAME_NUMBER, atol=0):
                return False
        return True

    def _missing_entries(self, states: list[int]) -> list[int]:
        """Return the entries that the uncapped rules do not give, such as a metric added later."""
        tops = self._steps(states, self._cap.top)
        if not self._cap.uncapped_steps or not any(tops):
            return list(range(len(self._names) + 1))
        given = {name for steps in tops for step in steps.values() for name in step.amounts}
        return [place for place, name in enumerate(self._names) if name not in given]

    def _steps(self, numbers: list[int], level: Any) -> list[Steps]:
        if self._rules and (new := [n for n in numbers if (n, level) not in self._answers]):
            states = [
                self._cap.moved(s, level) for s in self._layout.parts.states.at(np.array(new))
            ]
            answers = attempt(self._rules, states) or [
                (attempt(self._rules, [state]) or [{}])[0] for state in states
            ]
            self._answers.update(zip(((n, level) for n in new), answers, strict=True))
        return [self._answers.get((number, level), {}) for number in numbers]

    def _trend_of(self, number: int) -> Floats:
        """Return the change per level below the cap: the second largest, to ignore one jump."""
        cap, state = self._cap, self._layout.parts.states[number]
        levels = [cap.top, *self._below]
        listed = ((listed_steps(self._layout, cap.moved(state, level)), level) for level in levels)
        known = [each for each in listed if each[0]][:_LEVELS_OF_A_TREND]
        slopes = [
            self._between(*lower, *higher) / (higher[1] - lower[1])
            for higher, lower in pairwise(known)
        ]
        if len(slopes) < 2:  # nothing is known, so anything may change
            return np.append(np.zeros(len(self._names)), float(cap.is_age_like))
        return np.sort(slopes, axis=0)[-2]

    def _each(self, lows: list[Steps], low: Any, highs: list[Steps], high: Any) -> Floats:
        return np.array([self._between(a, low, b, high) for a, b in zip(lows, highs, strict=True)])

    def _between(self, lows: Steps, low: Any, highs: Steps, high: Any) -> Floats:
        """Return the difference between one state's steps at two levels of the field.

        A field that rises at random may be a battery that is spent all at once. What a fuller
        battery achieves is then part of the problem. So for such a field, only two things count:
        the amounts of actions that can leave it high, and successors that are new.
        """
        cap, found = self._cap, [0.0] * (len(self._names) + 1)
        if (
            cap.uncapped_steps
            and cap.is_age_like
            and lows
            and highs
            and lows.keys() != highs.keys()
        ):
            found[-1] = 1.0
        for action in lows.keys() & highs.keys():
            before, after = (
                self._clipped_successors(lows[action], low),
                self._clipped_successors(highs[action], high),
            )
            moved = sum(
                max(probability - before.get(state, 0.0), 0.0)
                for state, probability in after.items()
                if cap.is_age_like or state not in before
            )
            found[-1] = max(found[-1], moved if moved > SAME_NUMBER else 0.0)
            if cap.is_age_like or any(self._level(state) == cap.top for state in after):
                for place, name in enumerate(self._names):
                    first, second = (
                        steps[action].amounts.get(name, 0.0) for steps in (lows, highs)
                    )
                    if SAME_NUMBER * abs(first) < (change := abs(second - first)) < math.inf:
                        found[place] = max(found[place], change)
        return np.array(found)

    def _clipped_successors(self, step: Step, level: Any) -> dict[Any, float]:
        """Return the successors, with the field set to the cap wherever it is still high."""
        cap, probabilities = self._cap, dict[Any, float]()
        # A field that aoilp capped may be a queue, which is still high after a departure.
        high = min(level, cap.top / 2 if cap.is_chosen else cap.top)
        for state, probability in step.successors.items():
            if self._level(state) >= high:
                state = replaced(state, cap.field.path, cap.top)
            probabilities[state] = probabilities.get(state, 0.0) + probability
        return probabilities

    def _level(self, state: Any) -> Any:
        return abs(number_at(state, self._cap.field.path))
