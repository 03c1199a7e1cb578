"""The numbers that describe a state: its fields, or what its model offers in their place."""

from collections.abc import Callable, Mapping
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aoilp._runtime.arrays import Ints
from aoilp.errors import InvalidInput
from aoilp.mdp._fields import Columns
from aoilp.mdp._layout import origin_of
from aoilp.mdp._mdp import MDP
from aoilp.mdp._states import States
from aoilp.mdp._tabulate import on_arrays


class Features:
    """``of(state)`` is ``{name: number}``, with the same ``names`` for every state."""

    def __init__(self, states: States, offered: Callable[[Any], Mapping[str, Any]] | None) -> None:
        self._states, self._offered = states, offered

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(self.of(self._states[0]))

    @property
    def categories(self) -> dict[str, tuple[str, str]]:
        """For each indicator feature, such as ``channel_is_good``, its field and its value."""
        return self._states.categories if self._offered is None else {}

    def of(self, state: Any) -> dict[str, Any]:
        if self._offered is None:
            return self._states.fields_of(state)
        answer = self._offered(state)
        if not isinstance(answer, Mapping):
            raise _not_features(state, answer)
        numbers = {name: np.asarray(value) for name, value in answer.items()}
        if not all(
            isinstance(name, str) and value.dtype.kind in "biuf" and value.ndim == 0
            for name, value in numbers.items()
        ):
            raise _not_features(state, answer)
        return {name: value.item() + 0 for name, value in numbers.items()}

    def table(self, numbers: Ints | None = None) -> Columns:
        """Return a column for each feature, for the states in ``numbers`` or for all."""
        if self._offered is None:
            return self._states.fields(numbers)
        if isinstance(self._offered, StoredFeatures):
            rows = slice(None) if numbers is None else numbers
            return {name: column[rows].copy() for name, column in self._offered.columns.items()}
        columns = on_arrays(self._states, self._offered, numbers)
        if columns is None:
            states = self._states if numbers is None else self._states.at(numbers)
            answers, names = list(map(self._offered, states)), set(self.names)
            for state, answer in zip(states, answers, strict=True):
                if not isinstance(answer, Mapping) or answer.keys() != names:
                    raise _not_features(state, answer)
            columns = {name: np.array([answer[name] for answer in answers]) for name in self.names}
        for name, column in columns.items():
            if column.dtype.kind not in "biuf":
                raise InvalidInput(f"the feature {name!r} must be a number in every state")
        return {name: column + 0 for name, column in columns.items()}


class StoredFeatures:
    """The features of a saved solution, read from a table because the model's code is not saved."""

    def __init__(self, states: States, columns: Columns) -> None:
        self._states, self.columns = states, columns

    def __call__(self, state: Any) -> dict[str, Any]:
        if (number := self._states.find(state)) is None:
            raise InvalidInput(f"{state!r} is not a state of the saved solution")
        return {name: column[number] for name, column in self.columns.items()}


def features_of(mdp: MDP) -> Features:
    return Features(mdp.states, origin_of(mdp).features)


def has_feature(mdp: MDP, name: str) -> bool:
    """Tell whether `feature_column` knows a name."""
    state = mdp.states[0]
    is_attribute = isinstance(getattr(state, name, None), Real)
    return is_attribute or name in features_of(mdp).names or name in mdp.states.fields_of(state)


def feature_column(mdp: MDP, name: str, numbers: Ints) -> NDArray[Any]:
    """Return a field, an attribute or a feature of the states with these numbers."""
    features, state = features_of(mdp), mdp.states[0]
    if not (isinstance(name, str) and has_feature(mdp, name)):
        raise InvalidInput(
            f"these states have no feature {name!r}; set feature to one of "
            + ", ".join(features.names)
        )
    if name in mdp.states.fields_of(state):
        return mdp.states.fields(numbers)[name]
    if name in features.names:
        return features.table(numbers)[name]
    return np.array([getattr(each, name) for each in mdp.states.at(numbers)])


def _not_features(state: Any, answer: Any) -> InvalidInput:
    return InvalidInput(
        f"state {state!r}: features must return {{name: number}}, with the same names in every "
        f"state; it returned {answer!r:.100}"
    )
