"""Refusing a model that stores an age as the difference of two time stamps.

Both stamps rise for ever, so in the long run both stay at their caps, however high these are. The
capped model then says nothing about the long run of the true one.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aoilp._runtime.failures import attempt
from aoilp.errors import InvalidInput
from aoilp.mdp import MDP, Field, number_at, origin_of, with_numbers
from aoilp.reductions.caps._cap import spread_over

_STATES_EXAMINED = 12


def require_no_time_stamps(mdp: MDP) -> None:
    """Raise `InvalidInput` if the amounts depend on how far apart some ever-rising fields are."""
    origin, columns = origin_of(mdp), mdp.states.fields() if len(origin_of(mdp).caps) > 1 else {}
    rising = [f for f in origin.caps if f.name in columns and _never_falls(mdp, columns[f.name])]
    if len(rising) < 2:
        return
    states = mdp.states.at(spread_over(np.arange(mdp.n_states), _STATES_EXAMINED))

    def amounts(shifts: Mapping[Field, int]) -> Any:
        moved = [
            with_numbers(s, {f.path: number_at(s, f.path) + n for f, n in shifts.items()})
            for s in states
        ]
        steps = attempt(origin.dynamics.value.steps, moved) or []
        return [{action: step.amounts for action, step in each.items()} for each in steps]

    far, unmoved = 4 * max(origin.caps.values()), amounts({})
    if amounts(dict.fromkeys(rising, far)) != unmoved:
        return
    if any(amounts({field: far}) not in (unmoved, []) for field in rising):
        raise InvalidInput(
            f"{' and '.join(field.name for field in rising)} rise for ever, and the amounts depend "
            "on their difference. No cap on them can give the long run. Store that difference, "
            "such as the age, in the state in place of the time stamps"
        )


def _never_falls(mdp: MDP, column: NDArray[Any]) -> bool:
    before = np.repeat(column[mdp.pair_state], np.diff(mdp.transitions.indptr))
    return bool(np.all(column[mdp.transitions.indices] >= before))
