"""The terminal states of a stochastic shortest path problem.

A policy is proper if it ends with probability 1, as in Bertsekas and Tsitsiklis, "An analysis of
stochastic shortest path problems" (1991). Here no terminal state is given. A process has ended
when it stays in an end component in which nothing accrues.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aoilp._runtime.arrays import Flags, Ints
from aoilp.chains import (
    EndComponents,
    almost_surely_reaching,
    can_reach,
    end_components,
    reached_from_start,
)
from aoilp.errors import InvalidInput
from aoilp.mdp import MDP, layout_of
from aoilp.problems import Ending


@dataclass(frozen=True)
class Endings:
    """How a process can end.

    Attributes:
        idle: The end components in which none of the metrics accrues.
        is_idle: For each state, whether it is in one.
        is_safe: For each pair, whether some policy ends with probability 1 after it.
        nearest_first: The states from which some policy does so, the nearest to an end first.
    """

    idle: EndComponents
    is_idle: Flags
    is_safe: Flags
    nearest_first: Ints


def endings_of(mdp: MDP, metrics: Sequence[str]) -> Endings:
    """Raise `InvalidInput` if no policy is sure to end from the start."""
    amounts = layout_of(mdp).metrics
    is_free = np.logical_and.reduce([amounts[name] == 0 for name in metrics])
    idle = end_components(mdp, is_free)
    is_idle = np.bincount(mdp.pair_state[idle.is_inside], minlength=mdp.n_states) > 0
    is_safe, nearest_first = almost_surely_reaching(mdp, is_idle)
    if np.count_nonzero(mdp.start[nearest_first]) < len(layout_of(mdp).start_states):
        is_lost = reached_from_start(mdp) & ~can_reach(mdp, is_idle)
        components = end_components(mdp, is_lost[mdp.pair_state])
        owners = components.groups[mdp.pair_state]
        is_final = ~np.isin(owners, owners[~components.is_inside])
        pair = int((is_final & ~is_free).argmax())
        raise endless_total(mdp, next(k for k in metrics if amounts[k][pair]), pair, "every policy")
    return Endings(idle, is_idle, is_safe, nearest_first)


def endless_total(mdp: MDP, metric: str, pair: int, under: str) -> InvalidInput:
    return InvalidInput(
        f"the total of {metric} is infinite or undefined under {under}: it can go on accruing for "
        f"ever, as in {layout_of(mdp).describe(pair)}. Let the process end in a state in which "
        "nothing accrues, or use a horizon, a discount or the average"
    )


def usable_pairs(mdp: MDP, endings: Endings) -> Ending:
    """Return the pairs that a proper policy can use from the start, and where it can then stop."""
    is_reached = reached_from_start(mdp, endings.is_safe)
    pairs = np.flatnonzero(endings.is_safe & is_reached[mdp.pair_state])
    return Ending(pairs, np.flatnonzero(endings.is_idle & is_reached))
