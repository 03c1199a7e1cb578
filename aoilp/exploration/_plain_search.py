"""The breadth-first search of rules that take one state at a time."""

from array import array
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from aoilp._runtime import watch
from aoilp._runtime.tolerances import NEGATIVE_PROBABILITY
from aoilp.errors import InvalidInput
from aoilp.exploration._endless import EndlessFieldDetector
from aoilp.exploration._levels import Levels
from aoilp.exploration._successors import with_self_loops
from aoilp.mdp import (
    Parts,
    SizeLimit,
    from_pairs,
    growth_in,
    hashable,
    label,
    no_action,
    too_many_states,
)

DEFAULT_MAX_STATES = 500_000
_STATES_PER_CHECKPOINT = 1024
# Memory needed in addition to the MDP's: for a state as a Python object, and for a transition
# before it is stored in the matrix.
_BYTES_PER_OBJECT, _BYTES_PER_LISTED_TRANSITION = 200, 32


def search_state_by_state(
    start: Mapping[Hashable, float],
    actions: Callable[[Any], Any],
    transitions: Callable[[Any, Any], Any],
    limit: SizeLimit,
    endless: EndlessFieldDetector,
    levels: Levels,
) -> Parts:
    search = _PlainExploration(limit.max_states or DEFAULT_MAX_STATES)
    weights = {search.number(state): probability for state, probability in start.items()}
    for number, state in enumerate(search.states):  # the list grows during the loop
        if number and number % _STATES_PER_CHECKPOINT == 0:
            search.require_memory(number, limit)
            watch.checkpoint(f"Exploring: {len(search.states):,} states")
        if number and len(search.states) >= endless.next_check:
            most = limit.tighter(search.max_states, search.states_that_fit(number, limit))
            endless.check(len(search.states), search.states.__getitem__, *most)
        if levels.horizon:
            levels.end_of_level(number, len(search.states))
            if number == levels.first_of_last_slot:
                transitions = with_self_loops(transitions)
        before = len(search.pair_state)
        for action in allowed_actions(state, actions(state)):
            search.add_pair(number, hashable("an action", action), transitions(state, action))
        if len(search.pair_state) == before:
            raise no_action(label(state))
    search.require_memory(len(search.states), limit)
    return search.finish(weights)


def allowed_actions(state: Any, answer: Any) -> Iterable[Any]:
    if isinstance(answer, dict) and all(isinstance(m, bool | np.bool_) for m in answer.values()):
        return [action for action, is_allowed in answer.items() if is_allowed]
    if isinstance(answer, str) or not isinstance(answer, Iterable):
        raise InvalidInput(
            f"state {label(state)}: actions must yield or list the allowed actions; "
            f"it returned {answer!r}"
        )
    return answer


class _PlainExploration:
    """The states and pairs found so far."""

    def __init__(self, max_states: int) -> None:
        self.max_states = max_states
        self.states: list[Hashable] = []
        self.numbers: dict[Hashable, int] = {}
        self.pair_state = array("i")
        self.pair_actions: list[Hashable] = []
        self.rows, self.columns, self.probabilities = array("i"), array("i"), array("d")
        self.metrics: dict[str, array[float]] = {}

    def number(self, state: Hashable) -> int:
        number = self.numbers.setdefault(state, len(self.states))
        if number == len(self.states):
            if number == self.max_states:
                raise too_many_states(number, state, growth_in(self.states, number))
            self.states.append(state)
        return number

    def add_pair(self, number: int, action: Hashable, outcomes: Any) -> None:
        pair = len(self.pair_state)
        self.pair_state.append(number)
        self.pair_actions.append(action)
        expected: dict[str, float] = {}
        # The rules run outside the try, so that an error in them keeps its own traceback.
        for outcome in outcomes if isinstance(outcomes, Iterable) else [outcomes]:
            try:
                probability, successor, amounts = outcome
                for name, amount in amounts.items():
                    expected[name] = expected.get(name, 0.0) + (
                        probability and probability * amount
                    )
                if not -NEGATIVE_PROBABILITY < probability <= 0:
                    self.probabilities.append(probability)
                    self.rows.append(pair)
                    self.columns.append(self.number(successor))
            except (TypeError, ValueError, AttributeError):
                raise InvalidInput(
                    f"state {label(self.states[number])}, action {label(action)}: transitions must "
                    f"yield (probability, hashable next state, {{metric: number}}); "
                    f"it gave {outcome!r}"
                ) from None
        for name in expected:
            if name not in self.metrics:
                self.metrics[name] = array("d", bytes(8 * pair))
        for name, column in self.metrics.items():
            column.append(expected.get(name, 0.0))

    def states_that_fit(self, done: int, limit: SizeLimit) -> int:
        pairs, transitions = len(self.pair_state) / done, len(self.probabilities) / done
        own = _BYTES_PER_OBJECT + _BYTES_PER_LISTED_TRANSITION * transitions
        return limit.states_that_fit(pairs, transitions, len(self.metrics), own)

    def require_memory(self, done: int, limit: SizeLimit) -> None:
        if len(self.states) > (most := self.states_that_fit(done, limit)):
            raise limit.out_of_memory(most, growth_in(self.states, len(self.states)))

    def finish(self, start_weights: Mapping[int, float]) -> Parts:
        start = np.zeros(len(self.states))
        start[list(start_weights)] = list(start_weights.values())
        shape = (len(self.pair_state), len(self.states))
        entries = sparse.coo_array((self.probabilities, (self.rows, self.columns)), shape=shape)
        return from_pairs(
            self.pair_state, entries, self.metrics, start, self.states, self.pair_actions
        )
