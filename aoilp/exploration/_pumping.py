"""Detecting that an integer field grows without end, by Karp-Miller acceleration.

The idea is from Karp and Miller, "Parallel program schemata" (1969). A greedy walk raises the field
until it finds a *pump*: a sequence of slots that returns to its first state, except that some
fields have grown. Repeating the pump gives an arithmetic progression of states, which can be
followed in large jumps.

Unlike their vector addition systems, rules are arbitrary code, so a pump can only be tested and not
proven. The test covers the first repeats, then repeats at geometrically growing distances, and
every value at which the rules test a field for equality, since a jump would miss ``if age == cap``.
If a pump stops repeating, the walk continues from that point.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

from aoilp._runtime import watch
from aoilp.errors import ModelTooLarge, TimeLimitReached
from aoilp.exploration._dynamics import Dynamics, leaves
from aoilp.exploration._equalities import recording_equalities
from aoilp.mdp import Path, integers_in, number_at, with_numbers

_MAX_STEPS, _LONGEST_TRAIL = 2_000, 2_000
_PUMPS_TRIED = 4
_SLOTS_TESTED_IN_TURN, _SPACING = 200, 1.5
# If the rules raise one of these errors at a state, a full search could not get past it either.
_TOO_FAR = (OverflowError, RecursionError)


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
    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics = dynamics

    def height(self, state: Any, path: Path, patience: int, most_states: int) -> tuple[int, bool]:
        """Return how high the field gets from ``state``, and whether it seems to grow without end.

        It seems to if a pump gives more than ``most_states`` states, or makes the rules overflow.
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
        most = most_states // len(pump.visits) + 1
        passed = [0]
        for repeat in self._tested_repeats(pump, most):
            if not self._holds(pump, repeat):
                good, bad = max(each for each in passed if each < repeat), repeat
                while bad - good > 1:
                    middle = (good + bad) // 2
                    good, bad = (middle, bad) if self._holds(pump, middle) else (good, middle)
                return good, self._holds(pump, bad) is None
            passed.append(repeat)
        return most, True

    def _tested_repeats(self, pump: _Pump, most: int) -> Iterator[int]:
        repeat = 1
        while repeat < most:
            yield repeat
            repeat = int(_SPACING * repeat) + 1
        yield most
        in_turn = min(_SLOTS_TESTED_IN_TURN // len(pump.visits), most)
        yield from range(1, in_turn + 1)
        distances: set[int] = set()
        PumpSearch(recording_equalities(self._dynamics, distances))._holds(pump, in_turn + 1)
        steps = [abs(step) for step in pump.shift.values()]
        near = {
            in_turn + distance // step + offset
            for step in {*steps, sum(steps)}
            for distance in distances
            for offset in range(3)
        }
        yield from sorted(repeat for repeat in near if repeat < most)

    def _holds(self, pump: _Pump, repeat: int) -> bool | None:
        """Say whether this repeat is possible; None if the rules overflow there."""
        watch.checkpoint()
        try:
            state = pump.moved(pump.visits[-1], repeat - 1).state
            for visit in pump.visits:
                (steps,) = self._dynamics.steps([state], [visit.action])
                state = pump.moved(visit, repeat).state
                if visit.action not in steps or state not in steps[visit.action].successors:
                    return False
        except _TOO_FAR:
            return None
        except (TimeLimitReached, ModelTooLarge):
            raise
        except Exception:  # the rules need not work beyond their cap
            return False
        return True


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
