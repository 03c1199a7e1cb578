"""Building an MDP from rules, by breadth-first search of the states that some policy reaches."""

import sys
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from aoilp._runtime import checks, watch
from aoilp._runtime.tolerances import PROBABILITY_SUM
from aoilp.errors import InvalidInput
from aoilp.exploration._draws import Draws
from aoilp.exploration._dynamics import Dynamics
from aoilp.exploration._endless import EndlessFieldDetector
from aoilp.exploration._limits import Levels, clipping
from aoilp.exploration._mistakes import mistakes_in_rules
from aoilp.exploration._notices import warn_of
from aoilp.exploration._plain_search import DEFAULT_MAX_STATES, search_state_by_state
from aoilp.exploration._pumping import PumpSearch
from aoilp.exploration._rule_errors import noting_caps
from aoilp.mdp import MDP, Caps, Origin, SizeLimit, Unsaved, hashable, label, sorted_by


def explore(
    start: Any,
    actions: Callable[[Any], Iterable[Any]],
    transitions: Callable[[Any, Any], Iterable[tuple[Any, Any, Mapping[str, Any]]]],
    *,
    vectorized: bool = False,
    max_states: int | None = None,
    order: Callable[[Any], Any] | None = None,
    memory_limit: float | str | None = None,
    time_limit: float | None = None,
) -> MDP:
    """Build the MDP of all states reached from ``start`` with positive probability.

    Args:
        start: A state (any hashable value), or ``{state: probability}``.
        actions: ``actions(state)`` lists the actions allowed there, or returns
            ``{action: whether it is allowed}``.
        transitions: ``transitions(state, action)`` yields ``(probability, next_state,
            {metric: amount})``. Repeated successors add up, and a metric left out counts as 0.
        vectorized: States are integers or tuples of integers, and the rules take a whole batch of
            them as one state whose fields are NumPy arrays. They return arrays or scalars.
        max_states: Raise `ModelTooLarge` beyond this many states. The default is 500,000, and
            with ``vectorized`` as many as fit in memory.
        order: A sort key that puts most states after their successors, such as
            ``lambda state: -state.age``. It changes the speed of a solve, not its result.
        memory_limit: Raise `ModelTooLarge` if building and solving would need more memory than
            this, in bytes or as text such as ``"4GB"``. The default is the memory available.
        time_limit: In seconds.

    >>> def transitions(age, action):
    ...     after = 1 if action == "send" else min(age + 1, 5)
    ...     yield 1.0, after, {"cost": after + 4 * (action == "send")}
    >>> explore(1, lambda age: ["idle", "send"], transitions)
    <MDP: 5 states, 10 state-action pairs; metrics cost>
    """
    dynamics = Dynamics(actions, transitions, checks.switch("vectorized", vectorized))
    draws = Draws(actions, transitions)
    with watch.limited(time_limit):
        mdp = explore_within({}, start, dynamics, max_states, order, memory_limit)
        warn_of(mistakes_in_rules(mdp, draws))
        return mdp


def explore_within(
    caps: Caps,
    start: Any,
    dynamics: Dynamics,
    max_states: int | None,
    order: Callable[[Any], Any] | None,
    memory_limit: float | str | None,
    fixed_caps: Collection[str] = (),
    horizon: int | None = None,
    tables_may_end: bool = False,
) -> MDP:
    """Explore with each successor clipped to ``caps``, or only as far as a ``horizon``.

    The fields in ``fixed_caps`` are known to be finite, so they are not tested for endless growth.
    With ``tables_may_end``, a field that outgrows a table in the rules counts as endless.
    """
    most = None if max_states is None else checks.integer("max_states", max_states)
    limit, weights = SizeLimit(most, memory_limit), _start_weights(start)
    transitions = clipping(dynamics.transitions, caps, dynamics.vectorized)
    capped = replace(dynamics, transitions=transitions)
    exempt = {*fixed_caps, *(field.name for field in caps)}
    endless = EndlessFieldDetector(PumpSearch(capped), list(weights), exempt)
    search = search_state_by_state
    if dynamics.vectorized:
        from aoilp.exploration._array_search import search_in_batches as search
    levels = Levels(horizon, len(weights))
    if horizon:
        endless.next_check = sys.maxsize
    explaining = (
        nullcontext() if horizon else endless.explaining(most or DEFAULT_MAX_STATES, tables_may_end)
    )
    with explaining, noting_caps(caps):
        parts = search(weights, capped, limit, endless, levels)
    origin = Origin(
        caps=dict(caps), dynamics=Unsaved(dynamics), reached_by_slot=levels.reached_by_slot
    )
    sweep_order = sorted_by(parts.states, order) if order else parts.order
    return MDP(replace(parts, origin=origin, order=sweep_order))


def _start_weights(start: Any) -> dict[Hashable, float]:
    given = start if isinstance(start, Mapping) else {hashable("start", start): 1.0}
    weights = {
        state: float(probability)
        for state, probability in given.items()
        if checks.probability(f"the start probability of {label(state)}", probability) > 0
    }
    if not weights:
        raise InvalidInput("start must give some state a probability above 0")
    if abs((total := sum(weights.values())) - 1) > PROBABILITY_SUM:
        raise InvalidInput(f"the start probabilities sum to {total:.12g}; they must sum to 1")
    return weights
