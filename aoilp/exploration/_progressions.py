"""Following an arithmetic progression of states, x, x + d, x + 2d and so on, in large batches.

An age that grows by 1 in each slot gives a breadth-first search one new state for each call of the
rules. Here the states ahead are guessed, and the rules then confirm that each leads to the next.
A long chain of such states then takes only a few calls.
"""

import warnings
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Ints
from aoilp.exploration._array_rules import NEAR_OVERFLOW, ArrayRules

_SHORTEST_BATCH, _LONGEST_BATCH = 16, 1 << 15
_MAX_STEPS_TRIED = 16


class Progression(NamedTuple):
    """The states ``origin + k * step`` can be reached for k up to ``length``."""

    origin: Ints
    step: Ints
    length: int

    def rows(self, begin: int, end: int) -> Ints:
        return self.origin + np.arange(begin, end)[:, None] * self.step


def longest_progression(rules: ArrayRules, origin: Ints, most: int) -> Progression:
    """Return the longest progression from ``origin``, followed no further than ``most``."""
    steps: dict[tuple[int, ...], Hashable] = {}
    for action, _, probabilities, successors, _ in rules.outcomes(origin[None]):
        step = successors[0] - origin
        if probabilities[0] > 0 and step.any():
            steps.setdefault(tuple(step.tolist()), action)
    best = Progression(origin, 0 * origin, 0)
    for short in sorted(steps, key=lambda step: sum(map(abs, step)))[:_MAX_STEPS_TRIED]:
        farthest = min(most, NEAR_OVERFLOW // max(map(abs, short)))
        begun = Progression(origin, np.array(short), 0)
        progression = _followed(rules, begun, steps[short], farthest)
        best = max(best, progression, key=lambda progression: progression.length)
        if best.length >= most:
            break
    return best


def _followed(
    rules: ArrayRules, progression: Progression, action: Hashable, most: int
) -> Progression:
    size, may_double = _SHORTEST_BATCH, True
    while size >= _SHORTEST_BATCH and progression.length < most:
        watch.checkpoint()
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                confirmed = _confirmed(rules, progression, action, size)
        except Exception:
            # The rules need not work beyond their cap, as when they look a state up in a table.
            size, may_double = size // 2, False
            continue
        progression = progression._replace(length=progression.length + confirmed)
        if confirmed < size:
            break
        size = min(size * (1 + may_double), _LONGEST_BATCH)
    return progression


def _confirmed(rules: ArrayRules, progression: Progression, action: Hashable, size: int) -> int:
    """Count how many further states of the progression the rules confirm, up to ``size``."""
    leads_on = np.zeros(size + 1, dtype=bool)
    ahead = progression.rows(progression.length, progression.length + size)
    for _, places, probabilities, successors, _ in rules.outcomes(ahead, [action]):
        hits = probabilities > 0
        for field, step in enumerate(progression.step):
            hits &= successors[:, field] == ahead[places, field] + step
        leads_on[places] |= hits
    return int(leads_on.argmin())
