"""The states of an MDP: numbered, searchable, and each with a line of text."""

import dataclasses
import inspect
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aoilp._runtime.arrays import Ints
from aoilp.errors import InvalidInput


def label(value: object) -> str:
    """Return the text that stands for a state or an action in tables and messages.

    Stored files depend on it, so it shows neither an address nor the order of hashes.
    """
    kind = type(value)
    if isinstance(value, int | float) or kind.__str__ is not object.__str__:
        return str(value)
    if isinstance(value, tuple):
        parts = [label(part) for part in value]
        if fields := getattr(value, "_fields", None):
            return " ".join(f"{name}={part}" for name, part in zip(fields, parts, strict=True))
        return f"({', '.join(parts)})"
    if isinstance(value, set | frozenset):
        return f"{{{', '.join(sorted(map(label, value)))}}}"
    if inspect.isfunction(value) and "<" not in value.__qualname__:
        return value.__qualname__
    if dataclasses.is_dataclass(kind):
        names = [field.name for field in dataclasses.fields(kind) if field.compare]
    elif kind.__repr__ is object.__repr__ and kind.__eq__ is not object.__eq__:
        names = list(getattr(value, "__dict__", None) or getattr(value, "__slots__", ()))
    else:
        return str(value)
    return f"{kind.__name__}({', '.join(f'{n}={label(getattr(value, n))}' for n in names)})"


class States(Sequence[Any]):
    """A read-only sequence of states whose `index` takes no linear search."""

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
        return self._find(state) is not None

    def __repr__(self) -> str:
        return f"<{len(self):,} states, the first {self[0]!r}>"

    def index(self, state: Any, start: int = 0, stop: int | None = None) -> int:
        number = self._find(state)
        if number is None or number not in range(len(self))[start:stop]:
            raise ValueError(f"{state!r} is not a state of this MDP")
        return number

    def _find(self, state: Any) -> int | None:
        if isinstance(self._items, range):
            is_whole = isinstance(state, int | np.integer)
            return int(state) if is_whole and 0 <= state < len(self) else None
        if not isinstance(state, Hashable):
            return None
        # A file keeps some states only as their text.
        return self._numbers.get(state, self._numbers.get(label(state)) if self._labels else None)

    @cached_property
    def _numbers(self) -> dict[Any, int]:
        return {state: number for number, state in enumerate(self._items)}

    def label_of(self, number: int) -> str:
        return label(self[number]) if self._labels is None else self._labels[number]

    def all_labels(self) -> Iterator[str]:
        return map(label, self) if self._labels is None else iter(self._labels)

    def same_as(self, other: "States") -> bool:
        return list(self.all_labels()) == list(other.all_labels())

    @property
    def have_age(self) -> bool:
        return isinstance(getattr(self[0], "age", None), Real)

    def ages(self, numbers: Ints) -> NDArray[Any]:
        if not self.have_age:
            raise InvalidInput(
                "this needs states with a number 'age'; make the state a NamedTuple with that field"
            )
        return np.array([self[number].age for number in numbers.tolist()])
