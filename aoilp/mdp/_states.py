"""The states of an MDP: a numbered, searchable sequence, with labels and numeric fields."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aoilp._runtime import watch
from aoilp._runtime.arrays import Ints
from aoilp.mdp._fields import Columns, Field, read_fields
from aoilp.mdp._labels import label

_STATES_PER_STEP = 1 << 14


class States(Sequence[Any]):
    """A read-only sequence of states whose `index` needs no linear search.

    This class holds the states as objects. A `CompactStates` makes them on demand.

    Attributes:
        hidden: The features whose values are expectations, because they are not observed.
    """

    hidden: Sequence[str] = ()

    def __init__(self, items: Sequence[Any], labels: Sequence[str] | None = None) -> None:
        self._items = items
        self._labels = labels

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: Any) -> Any:
        return self._items[index]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._items)

    def __contains__(self, state: object) -> bool:
        return self.find(state) is not None

    def __repr__(self) -> str:
        return f"<{len(self):,} states, the first {self[0]!r}>"

    def index(self, state: Any, start: int = 0, stop: int | None = None) -> int:
        number = self.find(state)
        if number is None or number not in range(len(self))[start:stop]:
            raise ValueError(f"{state!r} is not a state of this MDP")
        return number

    def find(self, state: Any) -> int | None:
        """Return the number of a state, or None if it is not one of these states."""
        if self.are_numbers:
            is_integer = isinstance(state, int | np.integer)
            return int(state) if is_integer and 0 <= state < len(self) else None
        try:
            number = self._numbers.get(state)
        except TypeError:
            return None
        # A file keeps some states only as their text.
        return self._numbers.get(label(state)) if number is None and self._labels else number

    @property
    def are_numbers(self) -> bool:
        """Whether each state is just its own number."""
        return isinstance(self._items, range)

    def at(self, numbers: Ints) -> list[Any]:
        return [self._items[number] for number in numbers.tolist()]

    def label_of(self, number: int) -> str:
        return label(self[number]) if self._labels is None else self._labels[number]

    def labels_of(self, numbers: Ints) -> list[str]:
        if self._labels is not None:
            return [self._labels[number] for number in numbers.tolist()]
        return list(map(str if self.are_numbers else label, self.at(numbers)))

    def all_labels(self) -> Iterator[str]:
        for numbers in self._in_steps():
            yield from self.labels_of(numbers)

    def same_as(self, other: "States") -> bool:
        return len(self) == len(other) and all(
            self.labels_of(numbers) == other.labels_of(numbers) for numbers in self._in_steps()
        )

    def fields(self, numbers: Ints | None = None) -> Columns:
        """Return a column for each numeric field, for the states in ``numbers`` or for all."""
        rows = slice(None) if numbers is None else numbers
        return {field.name: column[rows].copy() for field, column in self._fields.items()}

    def fields_of(self, state: Any) -> dict[str, Any]:
        return {field.name: field.of(state) for field in self._fields}

    @property
    def categories(self) -> dict[str, tuple[str, str]]:
        """For each indicator column, such as ``channel_is_good``, its field and its value."""
        return {field.name: field.reads_as for field in self._fields if field.reads_as}

    @cached_property
    def _numbers(self) -> dict[Any, int]:
        return {state: number for number, state in enumerate(self._items)}

    @cached_property
    def _fields(self) -> dict[Field, NDArray[Any]]:
        if self.are_numbers:
            return {Field("state", ()): np.arange(len(self))}
        return read_fields(self._items)

    def _in_steps(self) -> Iterator[Ints]:
        for begin in range(0, len(self), _STATES_PER_STEP):
            watch.checkpoint()
            yield np.arange(begin, min(begin + _STATES_PER_STEP, len(self)))


class CompactStates(States):
    """States kept in arrays.

    A subclass implements `at`, `find`, `fields`, `fields_of` and `stored`.
    """

    def __init__(self, count: int) -> None:
        super().__init__(range(count))

    def __getitem__(self, index: Any) -> Any:
        numbers = self._items[index]
        if isinstance(index, slice):
            return self.at(np.array(numbers, dtype=np.int64))
        return self.at(np.array([numbers]))[0]

    def __iter__(self) -> Iterator[Any]:
        for numbers in self._in_steps():
            yield from self.at(numbers)

    @property
    def are_numbers(self) -> bool:
        return False

    @property
    def categories(self) -> dict[str, tuple[str, str]]:
        return {}

    def stored(self) -> tuple[dict[str, Any], Columns] | None:
        """Return the JSON and arrays that save these states, or None to save them one by one."""
        raise NotImplementedError
