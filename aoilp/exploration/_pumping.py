"""Detecting that an integer field grows without end, by Karp-Miller acceleration.

The idea is from Karp and Miller, "Parallel program schemata" (1969). A greedy walk raises the field
until it finds a *pump*: a sequence of slots that returns to its first state, except that some
fields have grown. Repeating the pump gives an arithmetic progression of states, which can be
followed in large jumps.

Unlike their vector addition systems, rules are arbitrary code, so a pump can only be tested and not
proven. The test covers the first repeats, then repeats at geometrically growing distances, and
every value at which the rules test a field for equality, since a jump would miss ``if age == cap``.
If a pump stops repeating, the walk continues from that point. A rule may take longer the farther
out it is called, so the far tests are few, and end where a full search would have to end.
"""

import time
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from enum import Enum
from itertools import product
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from aoilp._runtime import watch
from aoilp.errors import ModelTooLarge, TimeLimitReached
from aoilp.exploration._dynamics import Dynamics, leaves
from aoilp.exploration._notices import warn_of
from aoilp.mdp import Path, integers_in, label, number_at, with_numbers

_MAX_STEPS, _LONGEST_TRAIL = 2_000, 2_000
_PUMPS_TRIED = 4
_SLOTS_TESTED_IN_TURN = 200
# The tested repeats are this factor apart: the first up to `_NEAR`, and the second beyond it.
_NEAR, _NEAR_SPACING, _FAR_SPACING = 4096, 1.5, 8
# After a test that takes so many seconds, the next far one may take more than a second.
_SLOW_TEST = 0.15
_EQUALITIES = (np.equal, np.not_equal)


class _Repeat(Enum):
    """What the rules do in one repeat of a pump. A full search could not pass the last two."""

    GOES_ON = "the pump goes on"
    ENDS = "the pump ends"
    NOT_FINITE = "an amount is not finite"
    FAILS = "the rules fail"


class _Visit(NamedTuple):
    """A state on the walk, with its integers, a hash of the rest, and the action that led to it."""

    state: Any
    numbers: dict[Path, int]
    rest: int
    action: Hashable

    @classmethod
    def of(cls, state: Any, action: Hashable = None) -> "_Visit":
        rest = (p for p in leaves(state) if isinstance(p, Hashable) and not isinstance(p, Integral))
        return cls(state, dict(integers_in(state)), sum(map(hash, rest)), action)


@dataclass(frozen=True)
class _Pump:
    """A repeatable sequence of ``visits``. Each repeat adds ``shift`` to their states.

    A repeat starts from the last visit of the repeat before it.
    """

    visits: list[_Visit]
    shift: dict[Path, int]

    def moved(self, visit: _Visit, repeats: int) -> _Visit:
        moved = {path: visit.numbers[path] + repeats * step for path, step in self.shift.items()}
        return visit._replace(state=with_numbers(visit.state, moved), numbers=visit.numbers | moved)


class PumpSearch:
    """Tests the fields of some rules.

    Attributes:
        too_far: The errors by which the rules show that they were not written for so high a value.
        obstacle: What a full search could not pass, if an endless field has met any.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics, self._has_warned = dynamics, False
        self.too_far: tuple[type[Exception], ...] = (OverflowError, RecursionError)
        self.obstacle: str | None = None

    def height(self, state: Any, path: Path, patience: int, most_states: int) -> tuple[int, bool]:
        """Return how high the field gets from ``state``, and whether it seems to grow without end.

        It seems to if a pump gives more than ``most_states`` states, or meets an obstacle.
        The walk gives up after ``patience`` steps without a new maximum.
        """
        trail = [_Visit.of(state)]
        seen, fallen = {state}, set[Path]()
        record, waited = abs(number_at(state, path)), 0
        for _ in range(_MAX_STEPS):
            watch.checkpoint()
            if waited > patience or not (visit := self._next(trail[-1], path, seen)):
                break
            fallen |= {
                p for p, n in trail[-1].numbers.items() if abs(visit.numbers.get(p, 0)) < abs(n)
            }
            trail.append(visit)
            for pump in _pumps(trail, path, fallen):
                repeats, is_endless = self._repeats(pump, most_states)
                if is_endless:
                    return abs(pump.moved(visit, repeats).numbers[path]), True
                if repeats:
                    first = max(repeats - _LONGEST_TRAIL // len(pump.visits), 0)
                    rounds = range(min(first + 1, repeats), repeats + 1)
                    trail = [] if first else trail
                    trail += [pump.moved(each, k) for k in rounds for each in pump.visits]
                    break
            seen.add(trail[-1].state)
            value = abs(trail[-1].numbers.get(path, 0))
            record, waited = (value, 0) if value > record else (record, waited + 1)
        return record, False

    def _next(self, here: _Visit, path: Path, seen: set[Any]) -> _Visit | None:
        """Take the new successor that is highest in the field, and changes the others least."""

        def rank(move: tuple[Any, Hashable]) -> tuple[int, int]:
            numbers = dict(integers_in(move[0]))
            changed = sum(here.numbers.get(p) != number for p, number in numbers.items())
            return abs(numbers.get(path, 0)), -changed

        try:
            (steps,) = self._dynamics.steps([here.state])
        except (TimeLimitReached, ModelTooLarge):
            raise
        except Exception:  # the search reports a real error when it reaches this state
            return None
        moves = [(s, a) for a, step in steps.items() for s in step.successors if s not in seen]
        return _Visit.of(*max(moves, key=rank)) if moves else None

    def _repeats(self, pump: _Pump, most_states: int) -> tuple[int, bool]:
        """Return how often a pump repeats, and whether that is more than a search could list."""
        most, passed, obstacle = most_states // len(pump.visits) + 1, [0], None
        seconds = 0.0
        for repeat in self._tested_repeats(pump, most):
            if repeat > most:
                continue
            if seconds > _SLOW_TEST and repeat > max(_NEAR, 2 * passed[-1]):
                self._announce_wait(pump.moved(pump.visits[-1], most - 1).state)
            began, good = time.monotonic(), max(each for each in passed if each < repeat)
            found = self._test(pump, repeat)
            seconds = time.monotonic() - began
            while found in (_Repeat.ENDS, _Repeat.FAILS) and repeat - good > 1:
                middle = (good + repeat) // 2
                if (between := self._test(pump, middle)) is _Repeat.GOES_ON:
                    good = middle
                else:
                    found, repeat = between, middle
            if found is _Repeat.ENDS:
                return good, False
            if found is _Repeat.GOES_ON:
                passed.append(repeat)
            else:  # the tests go on below it, as a cap may keep the search from getting there
                most, state = repeat - 1, pump.moved(pump.visits[-1], repeat - 1).state
                obstacle = f"{found.value} near the state {label(state)}"
        self.obstacle = obstacle or self.obstacle
        return most, True

    def _tested_repeats(self, pump: _Pump, most: int) -> Iterator[int]:
        """Yield the repeats to test. A cap is usually found before any far one is reached."""
        repeat = 1
        while repeat < min(most, _NEAR):
            yield repeat
            repeat = int(_NEAR_SPACING * repeat) + 1
        in_turn = min(_SLOTS_TESTED_IN_TURN // len(pump.visits), most)
        repeats = {most, *self._equalities(pump, 1), *self._equalities(pump, in_turn + 1)}
        far = most
        while (far := far // _FAR_SPACING) > _NEAR:
            repeats.add(far)
        yield from sorted(repeats - {0})
        yield from range(1, in_turn + 1)

    def _equalities(self, pump: _Pump, repeat: int) -> Iterator[int]:
        """Yield the later repeats in which an equality that this one tests may come true."""
        distances: set[int] = set()
        PumpSearch(_recording_equalities(self._dynamics, distances))._test(pump, repeat)
        steps = [abs(step) for step in pump.shift.values()]
        for step, distance, offset in product({*steps, sum(steps)}, distances, (-1, 0, 1)):
            yield repeat + distance // step + offset

    def _announce_wait(self, farthest: Any) -> None:
        if not self._has_warned:
            self._has_warned = True
            text = (
                f"aoilp is calling the rules as far out as the state {label(farthest)}, to learn "
                "whether the model has finitely many states, and they are slow there. To avoid "
                "this wait, give the model a lower max_states, such as max_states = 20_000, or cap "
                "the growing field in the rules"
            )
            warn_of([text])

    def _test(self, pump: _Pump, repeat: int) -> _Repeat:
        watch.checkpoint()
        try:
            state, is_finite = pump.moved(pump.visits[-1], repeat - 1).state, True
            for visit in pump.visits:
                (steps,) = self._dynamics.steps([state], [visit.action])
                state = pump.moved(visit, repeat).state
                if visit.action not in steps or state not in steps[visit.action].successors:
                    return _Repeat.ENDS
                is_finite &= steps[visit.action].is_finite
        except self.too_far:
            return _Repeat.FAILS
        except (TimeLimitReached, ModelTooLarge):
            raise
        except Exception:  # the rules need not work beyond their cap
            return _Repeat.ENDS
        return _Repeat.GOES_ON if is_finite else _Repeat.NOT_FINITE


def _pumps(trail: list[_Visit], path: Path, fallen: set[Path]) -> Iterator[_Pump]:
    """Yield the trail's shortest suffixes that raise the field and restore fields that fell."""
    last, tried = trail[-1], 0
    kept = [(p, last.numbers.get(p)) for p in fallen - {path}]
    for begin in range(len(trail) - 2, -1, -1):
        if trail[begin].rest != last.rest:  # a quick test, for a float that never repeats
            continue
        before = trail[begin].numbers
        if any(before.get(p) != number for p, number in kept) or path not in before:
            continue
        if before.keys() != last.numbers.keys() or abs(before[path]) >= abs(last.numbers[path]):
            continue
        shift = {p: n - before[p] for p, n in last.numbers.items() if n != before[p]}
        visits = trail[begin + 1 :]
        if with_numbers(trail[begin].state, {p: last.numbers[p] for p in shift}) == last.state:
            if all(shift.keys() <= visit.numbers.keys() for visit in visits):
                yield _Pump(visits, shift)
            if (tried := tried + 1) == _PUMPS_TRIED:
                return


def _recording_equalities(dynamics: Dynamics, distances: set[int]) -> Dynamics:
    """Return rules that record in ``distances`` how far each equality test was from being true.

    A cap written as ``if age == cap`` or ``age % period`` has an effect at one value only. To find
    such values, the rules are run on numbers with overloaded operators.
    """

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
