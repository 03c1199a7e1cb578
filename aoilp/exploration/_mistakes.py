"""Mistakes in rules that still give an MDP, though not the one that was meant.

Each of them may be intended, so it draws a warning and no error.
"""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from enum import Enum
from itertools import combinations
from typing import Any

import numpy as np

from aoilp._runtime.arrays import Ints
from aoilp._runtime.failures import attempt
from aoilp._runtime.tolerances import SAME_NUMBER
from aoilp.exploration._draws import Draws
from aoilp.exploration._dynamics import Steps, leaves
from aoilp.mdp import MDP, layout_of, origin_of

# So many states are examined, or the second number if the search has moved a generator.
_FEW_STATES, _MANY_STATES = 16, 10_000
# Each metric is compared with every other, up to this many.
_MOST_METRICS = 100


def mistakes_in_rules(mdp: MDP, draws: Draws, far: Sequence[Any] = ()) -> Iterator[str]:
    """Describe what seems wrong in the rules from which the MDP was explored.

    ``draws`` has been watching since before the search. ``far`` has states beyond the caps.
    """
    dynamics = origin_of(mdp).dynamics.value
    # A draw during the search may have filled a cache. It counts only if it is made again.
    count = _MANY_STATES if draws.were_made else _FEW_STATES
    sample = [*spread_states(mdp, count), *far[:1]]
    first, second, has_drawn = draws.twice(lambda: _as_tuples(dynamics.steps(sample)))
    if has_drawn or not are_alike(first, second):
        yield (
            "actions or transitions draws random numbers, or answers differently when it is called "
            "again. aoilp keeps one answer for each state, as if it were certain. Do not draw an "
            "outcome, but list each with its probability: yield p, 1, amounts and then yield "
            "1 - p, age + 1, amounts"
        )
    for names in combinations(list(mdp.metrics)[:_MOST_METRICS], 2):
        if _seem_one_name(*names) and not _occur_together(mdp, names, [*sample, *far]):
            yield (
                "the metrics {!r} and {!r} have nearly the same name, and no outcome has both. If "
                "one is misspelt, an objective or a budget misses its amounts. If both are meant, "
                "name both in one outcome, as in {{{!r}: 1, {!r}: 0}}".format(*names, *names)
            )


def mistakes_in_policy(mdp: MDP, rule: Callable[[Any], Any], name: str) -> Iterator[str]:
    """Describe what seems wrong in a function from the MDP's states to actions."""
    sample = spread_states(mdp, _FEW_STATES)
    *_, has_drawn = Draws(rule).twice(lambda: [attempt(rule, state) for state in sample])
    if has_drawn:
        yield (
            f"{name} draws random numbers, and aoilp keeps one draw for each state. To randomise, "
            "return each action with its probability, as in {'idle': 0.5, 'send': 0.5}"
        )


def is_compared_by_identity(part: Any) -> bool:
    return type(part).__eq__ is object.__eq__ and not isinstance(part, Enum | None)


def is_one_slip_apart(first: str, second: str) -> bool:
    """Say whether one letter is added or changed, or two neighbouring letters are swapped."""
    short, long = sorted((first, second), key=len)
    at = next((n for n, letter in enumerate(short) if letter != long[n]), len(short))
    swapped = short[:at] + short[at : at + 2][::-1] + short[at + 2 :]
    rest = short[at + (len(short) == len(long)) :]
    return short != long and (swapped == long or rest == long[at + 1 :])


def spread_states(mdp: MDP, count: int = _MANY_STATES, among: Ints | None = None) -> list[Any]:
    """Return up to ``count`` states, evenly spread over all or over the numbers in ``among``."""
    size = mdp.n_states if among is None else len(among)
    places = np.linspace(0, size - 1, min(count, size)).astype(int)
    return list(mdp.states.at(places if among is None else among[places]))


def are_alike(first: Any, second: Any) -> bool:
    """Compare two answers, allowing for rounding, and for parts that equal only themselves."""

    def is_same(one: Any, other: Any) -> bool:
        if isinstance(one, float | np.floating) and isinstance(other, float | np.floating):
            return math.isclose(one, other, rel_tol=SAME_NUMBER) or math.isnan(one + other)
        return bool(one == other)

    if first == second:
        return True
    ones, others = (
        [part for part in leaves(answer) if not is_compared_by_identity(part)]
        for answer in (first, second)
    )
    return len(ones) == len(others) and all(map(is_same, ones, others))


def _as_tuples(answers: list[Steps]) -> tuple[Any, ...]:
    return tuple(
        (action, *step.successors.items(), *step.amounts.items())
        for steps in answers
        for action, step in steps.items()
    )


def _seem_one_name(first: str, second: str) -> bool:
    """Names that differ in a number, a short tag or an initial are distinct: cost and lost."""
    ones, others = (
        [word.lower() for word in re.findall(r"\d+|[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[^\s_-]", name)]
        for name in (first, second)
    )
    if "".join(ones) == "".join(others):  # they differ in case or in their separators
        return len(first) > 2 and re.findall(r"\d+", first) == re.findall(r"\d+", second)
    if len(ones) != len(others):
        return False
    differing = [(one, other) for one, other in zip(ones, others, strict=True) if one != other]
    (one, other), *more = differing
    is_word = one.isalpha() and min(len(one), len(other)) > 2
    begins_alike = one[0] == other[0] or one[:2] == other[1::-1]
    return not more and is_word and begins_alike and is_one_slip_apart(one, other)


def _occur_together(mdp: MDP, names: Sequence[str], states: list[Any]) -> bool:
    """Look for an outcome with both metrics, in these states and in some where they accrue."""
    dynamics, is_found = origin_of(mdp).dynamics.value, False

    def watched(state: Any, action: Any) -> Iterator[Any]:
        nonlocal is_found
        for outcome in dynamics.transitions(state, action):
            is_found |= all(name in outcome[2] for name in names)
            yield outcome

    first, second = (layout_of(mdp).metrics[name] != 0 for name in names)
    for accrues in (first & second, first, second):
        states += spread_states(mdp, _FEW_STATES, mdp.pair_state[accrues])
    for state in states:
        attempt(replace(dynamics, transitions=watched).steps, [state])
    return is_found
