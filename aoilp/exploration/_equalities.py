"""Finding the values with which the rules compare a field for equality, by operator overloading.

A cap written as ``if age == cap`` or ``age % period`` has an effect at one value only, and a jump
along the field would miss it. So the rules are run once on numbers that record every such test.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from aoilp.exploration._dynamics import Dynamics
from aoilp.mdp import integers_in, with_numbers

_EQUALITIES = (np.equal, np.not_equal)


def recording_equalities(dynamics: Dynamics, distances: set[int]) -> Dynamics:
    """Return rules that record in ``distances`` how far each equality test was from being true."""

    def record(gap: Any) -> None:
        distances.update(abs(int(each)) for each in np.ravel(gap) if abs(each) < 2**62)

    wrap = _array_wrapper(record) if dynamics.vectorized else _state_wrapper(record)

    return replace(
        dynamics,
        actions=lambda state: dynamics.actions(wrap(state)),
        transitions=lambda state, action: dynamics.transitions(wrap(state), action),
    )


def _state_wrapper(record: Callable[[Any], None]) -> Callable[[Any], Any]:
    def recording(operation: Callable[[int, Any], Any]) -> Callable[[int, Any], Any]:
        def method(self: int, other: Any) -> Any:
            result = operation(self, other)
            return RecordingInt(result) if type(result) is int else result

        return method

    class RecordingInt(int):
        __add__, __radd__ = recording(int.__add__), recording(int.__radd__)
        __sub__, __rsub__ = recording(int.__sub__), recording(int.__rsub__)
        __hash__ = int.__hash__

        def __eq__(self, other: object) -> bool:
            if isinstance(other, int | float | np.number):
                record(other - int(self))
            return int(self) == other

        def __ne__(self, other: object) -> bool:
            return not self == other

        def __mod__(self, other: Any) -> Any:
            record(other - int(self) % other)
            return RecordingInt(rest) if type(rest := int(self) % other) is int else rest

    return lambda state: with_numbers(
        state, {path: RecordingInt(n) for path, n in integers_in(state)}
    )


def _array_wrapper(record: Callable[[Any], None]) -> Callable[[Any], Any]:
    class RecordingArray(np.ndarray):
        def __array_ufunc__(
            self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any
        ) -> Any:
            plain = [
                np.asarray(each) if isinstance(each, RecordingArray) else each for each in inputs
            ]
            result = getattr(ufunc, method)(*plain, **options)
            if ufunc in _EQUALITIES:
                record(np.subtract(*plain, dtype=np.float64))
            elif ufunc is np.remainder:
                record(plain[1] - result)
            is_integer = isinstance(result, np.ndarray) and result.dtype.kind == "i"
            return result.view(RecordingArray) if is_integer else result

    def wrap(batch: Any) -> Any:
        if isinstance(batch, tuple):
            return tuple.__new__(type(batch), [column.view(RecordingArray) for column in batch])
        return batch.view(RecordingArray)

    return wrap
