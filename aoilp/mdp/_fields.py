"""The numbers inside states of any type: reading them, replacing them, and clipping them to caps.

A numeric field keeps its name. A nested field joins the names along its path, as in ``ages_0``. A
field with a few non-numeric values gives one indicator (0 or 1) for each value, as in
``channel_is_good``. A collection whose size varies gives its size, as in ``queue_length``. A state
without field names is called ``state``.

A *path* lists the tuple indices and attribute names that lead to a number.
"""

import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from aoilp.mdp._labels import label

Columns = dict[str, NDArray[Any]]

_MAX_CATEGORIES = 16
_NUMBERS = (Real, np.bool_)
Path: TypeAlias = tuple[int | str, ...]


@dataclasses.dataclass(frozen=True)
class Field:
    """One number in a state. ``path`` lists the tuple indices and attributes that lead to it."""

    name: str
    path: Path
    category: str | None = None
    is_length: bool = False
    reads_as: tuple[str, str] | None = None  # for an indicator: its field's name and its value

    @property
    def is_number(self) -> bool:
        return self.category is None and not self.is_length

    def of(self, state: Any) -> Any:
        for step in self.path:
            state = state[step] if isinstance(step, int) else getattr(state, step)
        if self.category is not None:
            return int(label(state) == self.category)
        return len(state) if self.is_length else _number(state)


Caps: TypeAlias = Mapping[Field, int]


def read_fields(states: Sequence[Any]) -> dict[Field, NDArray[Any]]:
    """Return the fields that all of these states have, each with its column."""
    found: dict[str, tuple[Field, NDArray[Any]]] = {}
    for field, column in _fields("", (), states):
        while field.name in found:
            field = dataclasses.replace(field, name=f"{field.name}_")
        found[field.name] = field, column
    return dict(found.values())


def _fields(name: str, path: Path, values: Sequence[Any]) -> Iterator[tuple[Field, NDArray[Any]]]:
    kinds, stem = set(map(type, values)), name or "state"
    if parts := _parts(values, kinds):
        for step, part, inner in parts:
            full_name = part if not name and part.isidentifier() else f"{stem}_{part}"
            yield from _fields(full_name, (*path, step), inner)
    elif all(issubclass(kind, tuple | frozenset) for kind in kinds):
        yield Field(f"{stem}_length", path, is_length=True), np.array(list(map(len, values)))
    else:
        if any(issubclass(kind, _NUMBERS) for kind in kinds):
            column = np.array(values if kinds <= {int, float} else list(map(_number, values)))
            yield Field(stem, path), column.astype(float) if column.dtype == object else column
        if not all(issubclass(kind, _NUMBERS) for kind in kinds):
            yield from _categories(stem, path, values)


def _parts(values: Sequence[Any], kinds: set[type]) -> list[tuple[int | str, str, Sequence[Any]]]:
    """Return the parts that all values have, each as (index or attribute, name, column)."""
    if len(kinds) == 1 and dataclasses.is_dataclass(values[0]):
        names = [field.name for field in dataclasses.fields(values[0]) if field.compare]
        return [(name, name, [getattr(value, name) for value in values]) for name in names]
    if all(issubclass(kind, tuple) for kind in kinds) and len(set(map(len, values))) == 1:
        names = getattr(values[0], "_fields", None) or list(map(str, range(len(values[0]))))
        return [(at, name, [value[at] for value in values]) for at, name in enumerate(names)]
    return []


def _categories(
    stem: str, path: Path, values: Sequence[Any]
) -> Iterator[tuple[Field, NDArray[Any]]]:
    try:
        others = {value for value in values if not isinstance(value, _NUMBERS)}
    except TypeError:  # a state with its own hash may hold lists
        return
    if len(others) <= _MAX_CATEGORIES:
        texts = np.array(list(map(label, values)))
        for text in sorted(set(map(label, others))):
            # An enumeration prints as Class.MEMBER.
            word = re.sub(r"\W+", "_", re.sub(r"^[A-Z]\w*\.(?=\w+$)", "", text))
            field = Field(f"{stem}_is_{word}", path, text, reads_as=(stem, word))
            yield field, (texts == text).astype(np.int64)


def _number(value: Any) -> int | float:
    if isinstance(value, Integral | np.bool_):
        return int(value)
    return float(value) if isinstance(value, Real) else 0


def integers_in(state: Any, path: Path = ()) -> Iterator[tuple[Path, int]]:
    """Yield each integer with its path. Booleans and enumerations are not counted."""
    if type(state) is int or isinstance(state, np.integer):
        yield path, int(state)
    elif isinstance(state, tuple):
        for place, part in enumerate(state):
            yield from integers_in(part, (*path, place))
    elif dataclasses.is_dataclass(state):
        for field in dataclasses.fields(state):
            if field.compare and field.init:
                yield from integers_in(getattr(state, field.name), (*path, field.name))


def number_at(state: Any, path: Path) -> Any:
    """Return the number at the path, or 0 if this state has another shape."""
    try:
        for step in path:
            state = state[step] if isinstance(step, int) else getattr(state, step)
    except (TypeError, LookupError, AttributeError):
        return 0
    return state if isinstance(state, int | float | np.number) else 0


def replaced(state: Any, path: Path, value: Any) -> Any:
    """Return a state of the same type with ``value`` at the path."""
    if not path:
        return value
    step, rest = path[0], path[1:]
    if isinstance(step, str):
        return dataclasses.replace(state, **{step: replaced(getattr(state, step), rest, value)})
    parts = list(state)
    parts[step] = replaced(parts[step], rest, value)
    return tuple.__new__(type(state), parts)


def with_numbers(state: Any, numbers: Mapping[Path, Any]) -> Any:
    for path, value in numbers.items():
        state = replaced(state, path, value)
    return state


def clipped(state: Any, caps: Caps) -> Any:
    """Truncate a countable state space. A cap applies to a field's absolute value.

    This is the augmentation-type approximating sequence of Sennott, "Stochastic Dynamic Programming
    and the Control of Queueing Systems" (1999).
    """
    for field, cap in caps.items():
        if abs(value := number_at(state, field.path)) > cap:
            state = replaced(state, field.path, cap if value > 0 else -cap)
    return state
