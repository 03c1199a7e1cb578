"""Finding the values with which rules compare a field for equality.

A cap written as ``if age == cap`` or ``age % period`` shows at one value only, which a jump along
the field would pass over. So the rules are run once on numbers that note every such test.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from aoilp.mdp._dynamics import Dynamics
from aoilp.mdp._paths import integers_in, with_numbers

_EQUALITIES = (np.equal, np.not_equal)


def listening(dynamics: Dynamics, distances: set[int]) -> Dynamics:
    """Return rules that add to ``distances`` how far a number was from making such a test true."""

    def note(gap: Any) -> None:
        distances.update(abs(int(each)) for each in np.ravel(gap) if abs(each) < 2**62)

    wrap = _array_wrapper(note) if dynamics.vectorized else _state_wrapper(note)

    def transitions(state: Any, action: Any) -> Iterator[Any]:
        yield from dynamics.transitions(wrap(state), action)

    return replace(
        dynamics, actions=lambda state: dynamics.actions(wrap(state)), transitions=transitions
    )


def _state_wrapper(note: Callable[[Any], None]) -> Callable[[Any], Any]:
    def kept(operation: Callable[[int, Any], Any]) -> Callable[[int, Any], Any]:
        def method(self: int, other: Any) -> Any:
            result = operation(self, other)
            return Listener(result) if type(result) is int else result

        return method

    class Listener(int):
        __add__, __radd__ = kept(int.__add__), kept(int.__radd__)
        __sub__, __rsub__ = kept(int.__sub__), kept(int.__rsub__)
        __hash__ = int.__hash__

        def __eq__(self, other: object) -> bool:
            if isinstance(other, int | float | np.number):
                note(other - int(self))
            return int(self) == other

        def __ne__(self, other: object) -> bool:
            return not self == other

        def __mod__(self, other: Any) -> Any:
            note(other - int(self) % other)
            return Listener(rest) if type(rest := int(self) % other) is int else rest

    return lambda state: with_numbers(state, {path: Listener(n) for path, n in integers_in(state)})


def _array_wrapper(note: Callable[[Any], None]) -> Callable[[Any], Any]:
    class Listener(np.ndarray):
        def __array_ufunc__(
            self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any
        ) -> Any:
            plain = [np.asarray(each) if isinstance(each, Listener) else each for each in inputs]
            result = getattr(ufunc, method)(*plain, **options)
            if ufunc in _EQUALITIES:
                note(np.subtract(*plain, dtype=np.float64))
            elif ufunc is np.remainder:
                note(plain[1] - result)
            is_whole = isinstance(result, np.ndarray) and result.dtype.kind == "i"
            return result.view(Listener) if is_whole else result

    def wrap(batch: Any) -> Any:
        if isinstance(batch, tuple):
            return tuple.__new__(type(batch), [column.view(Listener) for column in batch])
        return batch.view(Listener)

    return wrap
