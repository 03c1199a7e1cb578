"""Calling a user's function of the state on all states at once, where it is written for that."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aoilp._runtime.arrays import Ints
from aoilp._runtime.tolerances import SAME_NUMBER
from aoilp.mdp._array_states import ArrayStates
from aoilp.mdp._states import States

_STATES_CHECKED = 100


def on_arrays(
    states: States, function: Callable[[Any], Mapping[Any, Any]], numbers: Ints | None = None
) -> dict[Any, NDArray[Any]] | None:
    """Return each entry of ``function(batch)`` as a column, or None if it takes no batches.

    A function for single states mostly raises on a batch. But ``np.argmax(state)`` does not, so
    the answers must also equal those for some batches of one state.
    """
    if not isinstance(states, ArrayStates):
        return None
    rows = np.arange(len(states)) if numbers is None else numbers

    def columns(some: Ints) -> dict[Any, NDArray[Any]]:
        answer = function(states.batch(some))
        return {key: np.broadcast_to(value, len(some)) for key, value in answer.items()}

    spread = np.linspace(0, len(rows) - 1, _STATES_CHECKED).astype(int)
    try:
        whole = columns(rows)
        with warnings.catch_warnings(action="ignore"):
            for at in {*spread.tolist(), *range(min(len(rows), _STATES_CHECKED))}:
                alone = columns(rows[at : at + 1])
                for key in whole.keys() | alone.keys():
                    mine = float(whole[key][at]) if key in whole else 0.0
                    own = float(alone[key][0]) if key in alone else 0.0
                    if mine != own and not abs(mine - own) <= SAME_NUMBER * abs(own):
                        return None
    except Exception:
        return None  # if the function is at fault, it raises again for a single state
    return whole
