"""What a controller sees of each state, in a model that hides some of it."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Ints
from aoilp.errors import InvalidInput
from aoilp.mdp._arrays import hashable
from aoilp.mdp._fields import Columns, read_fields, replaced
from aoilp.mdp._labels import label
from aoilp.mdp._layout import layout_of
from aoilp.mdp._mdp import MDP
from aoilp.mdp._states import States

_STATES_PER_CHECKPOINT = 4096


@dataclass(frozen=True, eq=False)
class Observations:
    """The distinct observations in ``values``, and each state's index into them in ``of_state``."""

    values: States
    of_state: Ints

    def number(self, observation: Any, beyond_caps: bool) -> int:
        """Return an observation's number. ``beyond_caps`` clips it to the known ranges."""
        number = self.values.find(observation := _plain(observation))
        if number is None and beyond_caps:
            number = self.values.find(self._clipped(observation))
        if number is None:
            raise InvalidInput(
                f"{observation!r} is not an observation that the controller knows; its "
                f"observations look like {self.values[0]!r}"
            )
        return number

    @cached_property
    def examples(self) -> Ints:
        """The first state with each observation."""
        return np.unique(self.of_state, return_index=True)[1]

    def table(self) -> Columns:
        """Return the observations' own numeric fields, with a row for each state."""
        fields = self.values.fields().items()
        return {re.sub(r"^state(?=_|\Z)", "observed", k): c[self.of_state] for k, c in fields}

    def _clipped(self, observation: Any) -> Any:
        try:
            for field, (least, most) in self._ranges.items():
                if not least <= (value := field.of(observation)) <= most:
                    observation = replaced(observation, field.path, min(max(value, least), most))
        except (TypeError, LookupError, AttributeError):
            pass  # the observation has another form, and the caller refuses it
        return observation

    @cached_property
    def _ranges(self) -> dict[Any, tuple[Any, Any]]:
        fields = read_fields(list(self.values)).items()
        return {field: (c.min().item(), c.max().item()) for field, c in fields if field.is_number}


def observe(mdp: MDP, observation: Callable[[Any], Any]) -> Observations:
    """List the observations. States with the same observation must allow the same actions."""
    numbers: dict[Any, int] = {}
    of_state = np.empty(mdp.n_states, dtype=np.int32)
    for number, state in enumerate(mdp.states):
        if number % _STATES_PER_CHECKPOINT == 0:
            watch.checkpoint("Listing the observations")
        seen = hashable("an observation", _plain(observation(state)))
        of_state[number] = numbers.setdefault(seen, len(numbers))
    found = Observations(States(tuple(numbers)), of_state)
    if any(np.isnan(column).any() for column in found.values.fields().values()):
        raise InvalidInput(
            "an observation contains NaN, which is not equal to itself and so cannot be "
            "recognised; use None instead"
        )
    if (state := first_mismatch(mdp, found, np.ones(mdp.n_pairs))) is not None:
        raise InvalidInput(
            f"{same_observation(mdp, found, state)}, but they allow different actions. The "
            "controller cannot tell them apart, so allow the same actions in both, and let an "
            "action fail in a state where it is impossible"
        )
    return found


def pairs_by_action(mdp: MDP) -> Ints:
    """Return the pairs sorted by state and action, so that states with equal actions line up."""
    return np.lexsort((mdp.pair_action, mdp.pair_state))


def first_mismatch(mdp: MDP, seen: Observations, per_pair: Any) -> int | None:
    """Return a state that differs from the first state with the same observation, or None.

    The states are compared by their actions and by their entries of ``per_pair``.
    """
    first, ranked = layout_of(mdp).first.astype(np.int64), pairs_by_action(mdp)
    examples, counts = seen.examples[seen.of_state], np.diff(first)
    for state in np.flatnonzero(counts != counts[examples])[:1]:
        return int(state)
    counterparts = ranked[np.arange(mdp.n_pairs) + np.repeat(first[examples] - first[:-1], counts)]
    differs = mdp.pair_action[ranked] != mdp.pair_action[counterparts]
    differs |= per_pair[ranked] != per_pair[counterparts]
    return int(mdp.pair_state[ranked[differs.argmax()]]) if differs.any() else None


def same_observation(mdp: MDP, seen: Observations, state: int) -> str:
    number = int(seen.of_state[state])
    first, second = map(mdp.states.label_of, (int(seen.examples[number]), state))
    return f"the states {first} and {second} both have the observation {label(seen.values[number])}"


def _plain(value: Any) -> Any:
    """Convert NumPy numbers to Python's. Vectorised rules return them even for one state."""
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and not value.ndim):
        return value.item()
    return tuple.__new__(type(value), map(_plain, value)) if isinstance(value, tuple) else value
