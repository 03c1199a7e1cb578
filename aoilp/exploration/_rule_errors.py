"""The note that is added to an error inside the user's rules: the call, and why it was made."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from aoilp._runtime.arrays import Ints
from aoilp.errors import AoilpError
from aoilp.exploration._array_rules import ArrayRules
from aoilp.mdp import Caps, label

# Stands for the action in a call of the rule ``actions``, since None may be a real action.
NO_ACTION = object()
_BATCH_SIZE = 1 << 15


def rule_note(state: Any, action: Hashable, last_step: tuple[Any, Hashable] | None) -> str:
    """Return the note for a state. ``last_step`` has the state and the action that lead to it."""
    call = f"This happened in state {label(state)}, {_during(action)}."
    if last_step is None:
        return f"{call} The model starts there."
    return (
        f"{call} aoilp lists every state that some policy can reach from the start, and no cap "
        f"excludes this one. The last step was action {label(last_step[1])} in state "
        f"{label(last_step[0])}."
    )


def batch_note(error: Exception, rules: ArrayRules, rows: Ints, first: int, starts: int) -> str:
    """Return the note for vectorised rules, whose failing state is found by bisection.

    ``rows`` has the states found so far, beginning with the ``starts`` start states. The error came
    in state ``first`` or a later one.
    """
    for begin in range(first, len(rows), _BATCH_SIZE):
        end = min(begin + _BATCH_SIZE, len(rows))
        if failure := _smallest_failure(type(error), rules, rows, begin, end):
            number, count, action = failure
            state = rules.type.make(rows[number].tolist())
            if count > 1:
                return (
                    f"This happened in a batch of {count} states from {label(state)} on, "
                    f"{_during(action)}. Vectorized rules get an array for each field."
                )
            if number < starts:
                return rule_note(state, action, None)
            with suppress(Exception):  # the rules may fail again, in a batch of another size
                return rule_note(state, action, _last_step(rules, rows, number))
    return "This happened while aoilp listed the states that some policy can reach from the start."


@contextmanager
def noting_caps(caps: Caps) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if caps and not isinstance(error, AoilpError):
            tried = " and ".join(f"{field.name} up to {cap:,}" for field, cap in caps.items())
            error.add_note(f"The rules have no cap of their own, so aoilp was trying {tried}.")
        raise


def _during(action: Hashable) -> str:
    return "while its actions were listed" if action is NO_ACTION else f"for action {label(action)}"


def _smallest_failure(
    kind: type[Exception], rules: ArrayRules, rows: Ints, begin: int, end: int
) -> tuple[int, int, Hashable] | None:
    """Return the first state, the size and the action of a failing batch whose halves both work."""
    action: Hashable = NO_ACTION
    try:
        for action, *_ in list(rules.allowed(rows[begin:end])):
            list(rules.outcomes(rows[begin:end], [action]))
    except Exception as error:
        if type(error) is not kind:
            return None
        middle = (begin + end) // 2
        for half in [(begin, middle), (middle, end)] if middle > begin else []:
            if failure := _smallest_failure(kind, rules, rows, *half):
                return failure
        return begin, end - begin, action
    return None


def _last_step(rules: ArrayRules, rows: Ints, number: int) -> tuple[Any, Hashable]:
    for end in range(number, 0, -_BATCH_SIZE):
        earlier = rows[max(end - _BATCH_SIZE, 0) : end]
        for action, places, probabilities, successors, _ in rules.outcomes(earlier):
            leads_there = (probabilities > 0) & (successors == rows[number]).all(axis=1)
            for place in places[np.flatnonzero(leads_there)[:1]]:
                return rules.type.make(earlier[place].tolist()), action
    raise LookupError("the rules no longer lead to this state")
