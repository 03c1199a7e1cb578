"""Finding the parameter that sets a field's cap, by trying higher values. Names are not used.

A parameter is a field's cap if raising it lets the field exceed its largest value and changes
nothing else. A deadline fails this test: raising it also changes where a penalty or an action
applies.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, TypeAlias

from aoilp._runtime.failures import attempt
from aoilp._runtime.tolerances import SAME_NUMBER
from aoilp.exploration import Step, Steps
from aoilp.mdp import Field, clipped, number_at, replaced

# A function that returns, for each of some states, the `Step` of each allowed action.
StepsOf: TypeAlias = Callable[[Sequence[Any]], list[Steps]]

# The trial increase is small: the parameter might be a number of sources, and the model might list
# all their subsets.
_TRIAL_FACTOR = 1.125


def size_of(value: Any) -> float:
    """Return a positive parameter's value, or the largest value in a tuple; otherwise 0."""
    if isinstance(value, tuple | list):
        return max(sizes) if (sizes := list(map(size_of, value))) and all(sizes) else 0
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    return value if is_number and 0 < value < math.inf else 0


def scaled(value: Any, factor: float) -> Any:
    """Return a multiple of the same type. An integer stays one, and is rounded up."""
    if isinstance(value, tuple | list):
        parts = [scaled(part, factor) for part in value]
        return type(value)(*parts) if hasattr(value, "_fields") else type(value)(parts)
    if value % 1:
        return factor * value
    rounded = math.ceil(round(factor * value, 6))
    return rounded if isinstance(value, Integral) else float(rounded)


@dataclass(frozen=True)
class ParameterSearch:
    """The search for the parameter that sets a field's cap.

    Attributes:
        variant: ``variant(changes)`` gives the steps of the model with some parameters changed.
        tops: The largest absolute value of each numeric field.
        named: The parameters that the user has declared to be caps. They may change other things
            too.
    """

    variant: Callable[[Mapping[str, Any]], StepsOf]
    parameters: Mapping[str, Any]
    tops: Mapping[Field, Any]
    named: Sequence[str]

    def cap_of(self, field: Field, at_top: Sequence[Any], others: Sequence[Any]) -> str | None:
        """Return the parameter that caps ``field``, as tested on states at the cap and below it."""
        for name in self._candidates(field):
            if attempt(self._is_cap, name, field, at_top, others):
                return name
        return None

    def _is_cap(
        self, name: str, field: Field, at_top: Sequence[Any], others: Sequence[Any]
    ) -> bool:
        higher = self.variant({name: scaled(self.parameters[name], _TRIAL_FACTOR)})
        levels = (level for steps in higher(at_top) for level in levels_after(field, steps))
        if not any(level > self.tops[field] for level in levels):
            return False
        return name in self.named or self._differs_only_in_cap(field, higher, [*at_top, *others])

    def _candidates(self, field: Field) -> list[str]:
        sizes = {name: size_of(value) for name, value in self.parameters.items()}
        names = [name for name, size in sizes.items() if size >= 1]
        return sorted(names, key=lambda n: (n not in self.named, abs(sizes[n] - self.tops[field])))

    def _differs_only_in_cap(self, field: Field, higher: StepsOf, states: Sequence[Any]) -> bool:
        """Say whether the model with the higher parameter differs only in where it clips."""
        own = self.variant({})
        for state, before, after in zip(states, own(states), higher(states), strict=True):
            if before.keys() != after.keys():
                return False
            for action, step in before.items():
                if not _are_same(self._clipped(step), self._clipped(after[action])):
                    return False
                if _are_same(step.amounts, after[action].amounts):
                    continue
                # An amount may depend on the next state. It may then differ, but only if that state
                # differs too.
                if _are_same(step.successors, after[action].successors):
                    return False
                value = number_at(state, field.path)
                if abs(value) == self.tops[field]:
                    (below,) = own([replaced(state, field.path, value - (1 if value > 0 else -1))])
                    if action in below and not _is_between(below[action], step, after[action]):
                        return False
        return True

    def _clipped(self, step: Step) -> dict[Any, float]:
        probabilities: dict[Any, float] = {}
        for successor, probability in step.successors.items():
            state = clipped(successor, self.tops)
            probabilities[state] = probabilities.get(state, 0.0) + probability
        return probabilities


def levels_after(field: Field, steps: Steps) -> Iterator[Any]:
    """Yield the field's absolute value in each successor."""
    for step in steps.values():
        yield from (abs(number_at(successor, field.path)) for successor in step.successors)


def _are_same(first: Mapping[Any, float], second: Mapping[Any, float]) -> bool:
    return all(
        math.isclose(first.get(key, 0.0), second.get(key, 0.0), rel_tol=SAME_NUMBER)
        for key in first.keys() | second.keys()
    )


def _is_between(first: Step, middle: Step, last: Step) -> bool:
    for name in middle.amounts.keys() | last.amounts.keys():
        low, high = sorted(step.amounts.get(name, 0.0) for step in (first, last))
        margin = SAME_NUMBER * max(-low, high)
        if not low - margin <= middle.amounts.get(name, 0.0) <= high + margin:
            return False
    return True
