"""Turning a user's functions of the state into arrays: policies, metrics and orders."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aoilp._runtime import watch
from aoilp._runtime.arrays import Ints
from aoilp._runtime.tolerances import SAME_NUMBER
from aoilp.errors import InvalidInput
from aoilp.mdp._array_states import ArrayStates
from aoilp.mdp._labels import label
from aoilp.mdp._layout import Layout
from aoilp.mdp._states import States

Rule: TypeAlias = Callable[[Any], Any]

_STATES_PER_CHECKPOINT = 4096
_STATES_CHECKED = 100


def probabilities_of_rule(layout: Layout, rule: Rule) -> ArrayLike:
    """Return the probability that ``rule`` gives to the action of each pair."""
    parts = layout.parts
    columns = on_arrays(parts.states, partial(_probabilities_in_batch, rule, parts.actions))
    if columns is None:
        return probabilities_state_by_state(layout, rule)
    probabilities = np.zeros(len(parts.pair_state))
    codes = {action: code for code, action in enumerate(parts.actions)}
    for action, column in columns.items():
        pairs = np.flatnonzero(parts.pair_action == codes.get(action, -1))
        owners, forbidden = parts.pair_state[pairs], column != 0
        probabilities[pairs], forbidden[owners] = column[owners], False
        if forbidden.any():
            raise _not_allowed(layout, int(forbidden.argmax()), action)
    return probabilities


def probabilities_state_by_state(layout: Layout, rule: Rule) -> ArrayLike:
    actions = [layout.parts.actions[code] for code in layout.parts.pair_action.tolist()]
    probabilities: list[Any] = [0.0] * len(actions)
    for number, state in enumerate(layout.parts.states):
        if number % _STATES_PER_CHECKPOINT == 0:
            watch.checkpoint()
        allowed = {actions[pair]: pair for pair in layout.pairs_of(number)}
        answer = rule(state)
        if isinstance(answer, np.ndarray) and answer.ndim == 0:  # as np.where gives
            answer = answer.item()
        for action, probability in answer.items() if isinstance(answer, Mapping) else [(answer, 1)]:
            try:
                probabilities[allowed[action]] = probability
            except (KeyError, TypeError):
                if probability != 0:
                    raise _not_allowed(layout, number, action) from None
    return probabilities


def amounts_of_function(layout: Layout, function: Callable[[Any, Any], Any]) -> ArrayLike:
    """Return ``function(state, action)`` for each pair."""
    parts = layout.parts
    amounts = np.zeros(len(parts.pair_state))
    for code, action in enumerate(parts.actions):
        pairs = np.flatnonzero(parts.pair_action == code)
        of_batch = partial(_amount_in_batch, function, action)
        if (columns := on_arrays(parts.states, of_batch, parts.pair_state[pairs])) is None:
            break
        amounts[pairs] = columns["amount"]
    else:
        return amounts
    listed: list[Any] = [0.0] * len(amounts)
    for number, state in enumerate(parts.states):
        if number % _STATES_PER_CHECKPOINT == 0:
            watch.checkpoint()
        for pair in layout.pairs_of(number):
            listed[pair] = function(state, layout.action_of(pair))
    return listed


def sorted_by(states: States, key: Callable[[Any], Any]) -> Ints:
    """Return the numbers of the states by rising ``key(state)``, which may be a tuple."""

    def keys_in_batch(batch: Any) -> dict[int, Any]:
        keys = key(batch)
        return dict(enumerate(keys if isinstance(keys, tuple) else [keys]))

    if columns := on_arrays(states, keys_in_batch):
        return np.lexsort(list(columns.values())[::-1]).astype(np.int32)
    keys = [key(state) for state in states]
    return np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=np.int32)


def _probabilities_in_batch(rule: Rule, actions: tuple[Any, ...], batch: Any) -> Mapping[Any, Any]:
    answer = rule(batch)
    if not isinstance(answer, np.ndarray):
        return answer if isinstance(answer, Mapping) else {answer: 1}
    taken = {action: answer == action for action in actions if not isinstance(action, tuple)}
    is_known = np.zeros(answer.shape, dtype=bool)
    for mask in taken.values():
        is_known |= mask
    return taken | {action: answer == action for action in answer[~is_known][:1].tolist()}


def _amount_in_batch(function: Callable[[Any, Any], Any], action: Any, batch: Any) -> Any:
    return {"amount": function(batch, action)}


def _not_allowed(layout: Layout, number: int, action: Any) -> InvalidInput:
    allowed = ", ".join(label(layout.action_of(pair)) for pair in layout.pairs_of(number))
    return InvalidInput(
        f"state {layout.parts.states.label_of(number)}: action {label(action)} is not "
        f"allowed in this state; choose from {allowed}"
    )


def on_arrays(
    states: States, function: Callable[[Any], Mapping[Any, Any]], numbers: Ints | None = None
) -> dict[Any, NDArray[Any]] | None:
    """Return each entry of ``function(batch)`` as a column, or None if it does not work on arrays.

    A function written for one state usually raises on a batch. But some, such as
    ``np.argmax(state)``, return a wrong result instead. So the result is also compared with the
    results for some batches of one state.
    """
    if not isinstance(states, ArrayStates):
        return None
    rows = np.arange(len(states)) if numbers is None else numbers

    def columns(some: Ints) -> dict[Any, NDArray[Any]]:
        answer = function(states.batch(some))
        return {key: np.broadcast_to(value, len(some)) for key, value in answer.items()}

    spread = np.linspace(0, len(rows) - 1, _STATES_CHECKED).astype(int)
    try:
        together = columns(rows)
        with warnings.catch_warnings(action="ignore"):
            for at in {*spread.tolist(), *range(min(len(rows), _STATES_CHECKED))}:
                alone = columns(rows[at : at + 1])
                for key in together.keys() | alone.keys():
                    in_batch = float(together[key][at]) if key in together else 0.0
                    by_itself = float(alone[key][0]) if key in alone else 0.0
                    is_close = abs(in_batch - by_itself) <= SAME_NUMBER * abs(by_itself)
                    if in_batch != by_itself and not is_close:
                        return None
    except Exception:
        return None  # a real error in the function is raised again for a single state
    return together
