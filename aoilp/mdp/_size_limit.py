"""Stopping a search before it fills the memory, and naming the field that grows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from aoilp._runtime import memory
from aoilp.errors import ModelTooLarge
from aoilp.mdp._labels import label
from aoilp.mdp._states import States

# The peak memory of building and solving, as measured by examples/benchmarks/own_models.py.
_BYTES_PER_STATE, _BYTES_PER_PAIR, _BYTES_PER_AMOUNT, _BYTES_PER_TRANSITION = 150, 36, 8, 16
# Indices have 32 bits.
_MAX_TRANSITIONS = 2**31 - 1
_STATES_EXAMINED = 1000


class SizeLimit:
    def __init__(self, max_states: int | None, memory_limit: float | str | None) -> None:
        self.max_states = max_states
        self._room, self._obstacle = memory.room(memory_limit), memory.obstacle(memory_limit)

    def states_that_fit(self, pairs: float, transitions: float, metrics: int, own: float) -> int:
        """Return how many states fit in memory.

        Args:
            pairs: The mean number of pairs per state.
            transitions: The mean number of transitions per state.
            metrics: The number of metrics.
            own: Any further bytes per state.
        """
        size = own + _BYTES_PER_STATE + transitions * _BYTES_PER_TRANSITION
        size += pairs * (_BYTES_PER_PAIR + metrics * _BYTES_PER_AMOUNT)
        return int(min(self._room / size, _MAX_TRANSITIONS / max(transitions, pairs)))

    @staticmethod
    def tighter(max_states: int | None, fitting: int) -> tuple[int, str]:
        """Return the most states that a search may list, and the argument that sets this number."""
        if max_states is not None and max_states <= fitting:
            return max_states, "max_states"
        return fitting, "memory_limit"

    def out_of_memory(self, count: int, growth: str) -> ModelTooLarge:
        return ModelTooLarge(
            f"the model has more than {count:,} states, which is too many to build and solve, "
            f"because {self._obstacle}. {growth}, or raise memory_limit"
        )


def too_many_states(count: int, latest: Any, growth: str) -> ModelTooLarge:
    return ModelTooLarge(
        f"the model has more than {count:,} states; the last one found is "
        f"{label(latest)[:200]}. {growth}, or raise max_states"
    )


def growth_in(states: Sequence[Any], count: int) -> str:
    """Return advice to cap the fields whose range still widens among the first ``count`` states."""
    half = (count + 1) // 2
    early, late = _sample(half), _sample(count)
    fields = States([states[number] for number in early + late]).fields()
    spans = {
        name: (np.ptp(column[: len(early)].astype(float)), np.ptp(column.astype(float)))
        for name, column in fields.items()
        if "_is_" not in name
    }
    widest = max((after for before, after in spans.values() if after > before), default=0)
    growing = [n for n, (before, after) in spans.items() if after > before and 2 * after > widest]
    return advice({name: max(fields[name].tolist(), key=abs) for name in growing})


def advice(reached: dict[str, Any]) -> str:
    if not reached:
        return "Cap any field that grows without end"
    named = ", ".join(f"{name} (past {value:,})" for name, value in list(reached.items())[:4])
    subject, them = ("One field is", "it") if len(reached) == 1 else ("Several fields are", "them")
    remedy = f"Cap {them} in the model's rules"
    if any(isinstance(value, float) for value in reached.values()):
        remedy += " (aoilp caps only integers, not floats: for whole numbers write 1, not 1.0)"
    return f"{subject} still growing: {named}. {remedy}"


def _sample(count: int) -> list[int]:
    spread = np.linspace(0, count - 1, _STATES_EXAMINED).astype(int).tolist()
    return [*spread, *range(max(count - _STATES_EXAMINED, 0), count)]
