"""Building an MDP from rules, by visiting every state that some policy reaches."""

from array import array
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from aoilp._runtime import checks, watch
from aoilp.errors import InvalidInput, ModelTooLarge
from aoilp.mdp._arrays import ROUNDING, no_action
from aoilp.mdp._mdp import MDP, amended
from aoilp.mdp._states import label

Outcome = tuple[float, Any, Mapping[str, float]]


def explore(
    start: Any,
    actions: Callable[[Any], Iterable[Any]],
    transitions: Callable[[Any, Any], Iterable[Outcome]],
    *,
    max_states: int = 500_000,
    order: Callable[[Any], Any] | None = None,
) -> MDP:
    """Build the MDP of all states reached from ``start`` with positive probability.

    Args:
        start: A state (any hashable value), or ``{state: probability}``.
        actions: ``actions(state)`` yields the actions allowed there.
        transitions: ``transitions(state, action)`` yields ``(probability, next_state,
            {metric: amount})``. Repeated successors add up, and a metric left out counts as 0.
        max_states: Raise `ModelTooLarge` beyond this many states.
        order: A sort key that puts most states after their successors, such as
            ``lambda state: -state.age``. It changes the speed of a solve, not its result.

    >>> def transitions(age, action):
    ...     after = 1 if action == "send" else min(age + 1, 5)
    ...     yield 1.0, after, {"cost": after + 4 * (action == "send")}
    >>> explore(1, lambda age: ["idle", "send"], transitions)
    <MDP: 5 states, 10 state-action pairs; metrics cost>
    """
    search = _Search(checks.whole("max_states", max_states))
    given = start if isinstance(start, Mapping) else {_hashable("start", start): 1.0}
    weights = {
        search.number(state): chance
        for state, chance in given.items()
        if checks.probability(f"the start probability of {label(state)}", chance) > 0
    }
    if not weights:
        raise InvalidInput("start must give some state a probability above 0")
    for number, state in enumerate(search.states):  # the list grows meanwhile
        if number % 4096 == 0:
            watch.checkpoint(f"Exploring: {len(search.states):,} states")
        allowed = actions(state)
        if isinstance(allowed, str) or not isinstance(allowed, Iterable):
            raise InvalidInput(
                f"state {label(state)}: actions must yield or list the actions, not return "
                f"{allowed!r}"
            )
        before = len(search.pair_state)
        for action in allowed:
            search.add_pair(number, _hashable("an action", action), transitions(state, action))
        if len(search.pair_state) == before:
            raise no_action(label(state))
    mdp = search.finish(weights)
    if order:
        keys = [order(state) for state in search.states]
        mdp = amended(mdp, order=np.array(sorted(range(len(keys)), key=keys.__getitem__)))
    return mdp


def _hashable(what: str, value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        raise InvalidInput(
            f"{what} must be hashable, such as a number, text or tuple, not {value!r}"
        ) from None
    return value


class _Search:
    """The states and pairs found so far."""

    def __init__(self, max_states: int) -> None:
        self.max_states = max_states
        self.states: list[Hashable] = []
        self.numbers: dict[Hashable, int] = {}
        self.pair_state = array("i")
        self.pair_actions: list[Hashable] = []
        self.rows, self.columns, self.chances = array("i"), array("i"), array("d")
        self.metrics: dict[str, array[float]] = {}

    def number(self, state: Hashable) -> int:
        number = self.numbers.setdefault(state, len(self.states))
        if number == len(self.states):
            if number == self.max_states:
                raise ModelTooLarge(
                    f"the model has more than {self.max_states:,} states; the latest is "
                    f"{label(state)[:200]}. Cap whatever grows without end, or raise max_states"
                )
            self.states.append(state)
        return number

    def add_pair(self, number: int, action: Hashable, outcomes: Iterable[Outcome]) -> None:
        pair = len(self.pair_state)
        self.pair_state.append(number)
        self.pair_actions.append(action)
        expected: dict[str, float] = {}
        # The rules run outside the try, so that a slip in them keeps its own traceback.
        for outcome in outcomes if isinstance(outcomes, Iterable) else [outcomes]:
            try:
                chance, successor, amounts = outcome
                for name, amount in amounts.items():
                    expected[name] = expected.get(name, 0.0) + (chance and chance * amount)
                if not -ROUNDING < chance <= 0:
                    self.chances.append(chance)
                    self.rows.append(pair)
                    self.columns.append(self.number(successor))
            except (TypeError, ValueError, AttributeError):
                raise InvalidInput(
                    f"state {label(self.states[number])}, action {label(action)}: transitions must "
                    f"yield (probability, hashable next state, {{metric: number}}), not {outcome!r}"
                ) from None
        for name in expected:
            if name not in self.metrics:
                self.metrics[name] = array("d", bytes(8 * pair))
        for name, column in self.metrics.items():
            column.append(expected.get(name, 0.0))

    def finish(self, start_weights: Mapping[int, float]) -> MDP:
        start = np.zeros(len(self.states))
        start[list(start_weights)] = list(start_weights.values())
        shape = (len(self.pair_state), len(self.states))
        return MDP.from_pairs(
            self.pair_state,
            sparse.coo_array((self.chances, (self.rows, self.columns)), shape=shape),
            self.metrics,
            start,
            states=self.states,
            pair_actions=self.pair_actions,
        )
