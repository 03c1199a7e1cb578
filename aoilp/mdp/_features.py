"""The numbers that describe a state: its numeric fields, or what its model offers."""

import dataclasses
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aoilp._runtime.arrays import Ints
from aoilp.mdp._layout import origin_of
from aoilp.mdp._mdp import MDP
from aoilp.mdp._states import States


class Features:
    """``of(state)`` is ``{name: number}``, with the same ``names`` for every state."""

    def __init__(self, states: States, of: Callable[[Any], Mapping[str, Any]]) -> None:
        self._states, self.of = states, of
        self.names = tuple(of(states[0]))

    def table(self, numbers: Ints | None = None) -> dict[str, NDArray[Any]]:
        """Return a column for each feature, with a row for each state or for those numbered."""
        states = self._states if numbers is None else (self._states[n] for n in numbers.tolist())
        rows = [self.of(state) for state in states]
        return {name: np.array([row[name] for row in rows]) for name in self.names}


def features_of(mdp: MDP) -> Features:
    return Features(mdp.states, getattr(origin_of(mdp).model, "features", numeric_fields))


def numeric_fields(state: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(state):
        fields = {field.name: getattr(state, field.name) for field in dataclasses.fields(state)}
    elif isinstance(state, tuple):
        names = getattr(state, "_fields", [f"state_{place}" for place in range(len(state))])
        fields = dict(zip(names, state, strict=True))
    else:
        fields = {"state": state}
    return {name: value for name, value in fields.items() if isinstance(value, Real)}
