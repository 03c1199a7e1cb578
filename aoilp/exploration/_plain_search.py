"""The breadth-first search of rules that take one state at a time."""

from array import array
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from aoilp._runtime import watch
from aoilp._runtime.tolerances import NEGATIVE_PROBABILITY
from aoilp.errors import AoilpError, InvalidInput, ModelTooLarge
from aoilp.exploration._dynamics import Dynamics, allowed_actions
from aoilp.exploration._endless import EndlessFieldDetector, EndlessFields
from aoilp.exploration._limits import Levels, with_self_loops
from aoilp.exploration._look_ahead import look_ahead, unequal_repeats
from aoilp.exploration._rule_errors import NO_ACTION, rule_note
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
# By this many states, the integer fields that need a cap have usually been found.
_LOOK_AHEAD_AT = 2 * _STATES_PER_CHECKPOINT
# Memory needed in addition to the MDP's: for a state as a Python object, and for a transition
# before it is stored in the matrix.
_BYTES_PER_OBJECT, _BYTES_PER_LISTED_TRANSITION = 200, 32


def search_state_by_state(
    start: Mapping[Hashable, float],
    dynamics: Dynamics,
    limit: SizeLimit,
    endless: EndlessFieldDetector,
    levels: Levels,
) -> Parts:
    search = _PlainExploration(limit)
    weights = {search.number(state): probability for state, probability in start.items()}
    try:
        search.run(dynamics, endless, levels)
    except EndlessFields:
        raise
    except ModelTooLarge as error:
        raise unequal_repeats(dynamics, search.states) or error from None
    return search.finish(weights)


class _PlainExploration:
    """The states and pairs found so far."""

    def __init__(self, limit: SizeLimit) -> None:
        self.limit, self.max_states = limit, limit.max_states or DEFAULT_MAX_STATES
        self.states: list[Hashable] = []
        self.numbers: dict[Hashable, int] = {}
        self.pair_state = array("i")
        self.pair_actions: list[Hashable] = []
        self.rows, self.columns, self.probabilities = array("i"), array("i"), array("d")
        self.metrics: dict[str, array[float]] = {}

    def run(self, dynamics: Dynamics, endless: EndlessFieldDetector, levels: Levels) -> None:
        actions, transitions = dynamics.actions, dynamics.transitions
        states, starts = self.states, len(self.states)
        for number, state in enumerate(states):  # the list grows during the loop
            if number and len(states) >= endless.next_check:
                most = self.limit.tighter(self.max_states, self.states_that_fit(number))
                endless.check(len(states), states.__getitem__, *most)
            if number and number % _STATES_PER_CHECKPOINT == 0:
                self.require_memory(number)
                watch.checkpoint(f"Exploring: {len(states):,} states")
                if number == _LOOK_AHEAD_AT and not levels.horizon:
                    look_ahead(dynamics, states, self.max_states)
            if levels.horizon:
                levels.end_of_level(number, len(states))
                if number == levels.first_of_last_slot:
                    transitions = with_self_loops(transitions)
            before, action = len(self.pair_state), NO_ACTION
            try:
                for action in allowed_actions(state, actions(state)):
                    self.add_pair(number, hashable("an action", action), transitions(state, action))
                    action = NO_ACTION
            except AoilpError:
                raise
            except Exception as error:
                last_step = self.last_step(number) if number >= starts else None
                error.add_note(rule_note(state, action, last_step))
                if isinstance(error, OverflowError):
                    error.add_note(f"{growth_in(states, len(states))}.")
                raise
            if len(self.pair_state) == before:
                raise no_action(label(state))
        self.require_memory(len(states))

    def last_step(self, number: int) -> tuple[Hashable, Hashable]:
        """Return the state and the action from which a state was first reached."""
        pair = self.rows[self.columns.index(number)]
        return self.states[self.pair_state[pair]], self.pair_actions[pair]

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
                    term = probability and probability * amount
                    expected[name] = expected.get(name, 0.0) + term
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

    def states_that_fit(self, done: int) -> int:
        pairs, transitions = len(self.pair_state) / done, len(self.probabilities) / done
        own = _BYTES_PER_OBJECT + _BYTES_PER_LISTED_TRANSITION * transitions
        return self.limit.states_that_fit(pairs, transitions, len(self.metrics), own)

    def require_memory(self, done: int) -> None:
        if len(self.states) > (most := self.states_that_fit(done)):
            raise self.limit.out_of_memory(most, growth_in(self.states, len(self.states)))

    def finish(self, start_weights: Mapping[int, float]) -> Parts:
        start = np.zeros(len(self.states))
        start[list(start_weights)] = list(start_weights.values())
        shape = (len(self.pair_state), len(self.states))
        entries = sparse.coo_array((self.probabilities, (self.rows, self.columns)), shape=shape)
        return from_pairs(
            self.pair_state, entries, self.metrics, start, self.states, self.pair_actions
        )
