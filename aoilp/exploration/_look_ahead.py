"""Recognising early two kinds of endless search that no cap on an integer field can end.

A float may grow without end, or the rules may return states that never equal earlier ones. Both are
found by following a single path, which is several times faster than the search.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import count, islice
from typing import Any

import numpy as np

from aoilp._runtime import watch
from aoilp.errors import InvalidInput, ModelTooLarge, TimeLimitReached
from aoilp.exploration._dynamics import Dynamics, allowed_actions, leaves
from aoilp.mdp import Field, advice, label, number_at, read_fields, too_many_states

_STATES_EXAMINED, _STEPS_PER_CHECKPOINT = 24, 4096
# Rules that make a new object for each node of a finite tree are valid. They are far less deep.
_DEEPEST_TREE = 20_000


def look_ahead(dynamics: Dynamics, states: Sequence[Any], most: int) -> None:
    """Refuse the model if a path from the latest of ``states`` shows that the search cannot end."""
    if error := unequal_repeats(dynamics, states):
        seen = set(states)
        for state in _path(dynamics, states[-1], lambda _, after: after not in seen):
            seen.add(state)
            if len(seen) > len(states) + _DEEPEST_TREE:
                raise error
    latest = states[-_STATES_EXAMINED:]
    for field, column in read_fields(latest).items():
        if column.dtype.kind == "f":
            _require_bounded(dynamics, latest[int(abs(column).argmax())], field, most)


def unequal_repeats(dynamics: Dynamics, states: Sequence[Any]) -> InvalidInput | None:
    """Return an error if the rules, called twice, give states that differ in NaN or in identity."""
    for state in states[-_STATES_EXAMINED:]:
        first, second = (list(_successors(dynamics, state)) for _ in range(2))
        shared = {id(part) for successor in second for part in leaves(successor)}
        for successor in set(first) - set(second):
            for part in leaves(successor):
                if id(part) not in shared and (cause := _why_unequal(part, successor)):
                    return InvalidInput(f"every next state looks new to aoilp, because {cause}")
    return None


def _why_unequal(part: Any, state: Any) -> str | None:
    if type(part).__eq__ is object.__eq__:
        return (
            f"the class {type(part).__name__} has no __eq__, and the rules make a new object of it "
            "each time; make it a NamedTuple, or a dataclass with frozen=True"
        )
    if np.any(part != part):
        return (
            f"the state {label(state)} holds NaN, which is not equal to itself; look for a "
            "calculation such as inf - inf, and write None for a value that is missing"
        )
    return None


def _require_bounded(dynamics: Dynamics, state: Any, field: Field, most: int) -> None:
    # Jumps as in `_pumping` would miss a cap that is tested with math.isclose or round. A path
    # along which the field rises in every step proves that there are so many states.
    def rises(before: Any, after: Any) -> bool:
        return abs(number_at(after, field.path)) > abs(number_at(before, field.path))

    for last in islice(_path(dynamics, state, rises), most, None):
        raise too_many_states(most, last, advice({field.name: number_at(last, field.path)}))


def _path(dynamics: Dynamics, state: Any, leads_on: Callable[[Any, Any], bool]) -> Iterator[Any]:
    """Yield the states of a path that always takes the first successor that ``leads_on``."""
    for step in count():
        if step % _STEPS_PER_CHECKPOINT == 0:
            watch.checkpoint()
        for successor in _successors(dynamics, state):
            if leads_on(state, successor):
                break
        else:
            return
        yield (state := successor)


def _successors(dynamics: Dynamics, state: Any) -> Iterator[Any]:
    try:
        for action in allowed_actions(state, dynamics.actions(state)):
            for probability, successor, _ in dynamics.transitions(state, action):
                if probability > 0:
                    hash(successor)
                    yield successor
    except (TimeLimitReached, ModelTooLarge):
        raise
    except Exception:  # the search reports a real error when it reaches this state
        return
