"""The cap on one field.

In this package, a field's *level* is its absolute value in a state, and its *top* is the largest
level.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aoilp._runtime.arrays import Ints
from aoilp.mdp import MDP, Field, States, number_at, origin_of, replaced, underlying
from aoilp.reductions.caps._parameters import StepsOf


@dataclass(frozen=True, eq=False)
class Cap:
    """A field that stays at its top instead of rising further.

    Attributes:
        levels: The field's level in each state.
        is_chosen: Whether aoilp chose the cap. Otherwise it is in the user's rules.
        uncapped_steps: The steps of the rules without the cap, or None if they are not available.
        parameter: The model's parameter that sets the cap, or None.
    """

    field: Field
    levels: NDArray[Any]
    top: Any
    is_chosen: bool = False
    uncapped_steps: StepsOf | None = None
    parameter: str | None = None

    def level_in(self, state: Any) -> Any:
        return abs(number_at(state, self.field.path))

    def is_at(self, state: Any) -> bool:
        return bool(self.level_in(state) == self.top)

    def moved(self, state: Any, level: Any) -> Any:
        """Return the state with the field set to this level, keeping its sign."""
        path = self.field.path
        return replaced(state, path, level if number_at(state, path) >= 0 else -level)


def chosen_caps(mdp: MDP) -> list[Cap]:
    """Return the caps that aoilp chose for the model's own MDP, if some state is at them."""
    mdp = underlying(mdp)
    origin = origin_of(mdp)
    steps = origin.dynamics.value and origin.dynamics.value.steps
    levels = levels_of(mdp.states, origin.caps)
    return [
        Cap(f, levels[f], top, True, steps)
        for f, top in origin.caps.items()
        if levels[f].max() == top
    ]


def levels_of(states: States, fields: Collection[Field]) -> dict[Field, NDArray[Any]]:
    columns = states.fields() if fields else {}

    def column(field: Field) -> NDArray[Any]:
        if field.name in columns:
            return columns[field.name]
        return np.array([number_at(state, field.path) for state in states])  # only some have it

    return {field: np.abs(column(field)) for field in fields}


def spread_over(numbers: Ints, count: int) -> Ints:
    """Return a sample of at most ``count`` of the numbers.

    The positions follow the golden-ratio sequence, since even spacing could coincide with a period
    in the numbering of the states.
    """
    if len(numbers) <= count:
        return numbers
    golden = (np.sqrt(5) - 1) / 2
    return numbers[np.unique((np.arange(count) * golden % 1 * len(numbers)).astype(int))]
