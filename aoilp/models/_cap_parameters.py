"""Finding the parameter that caps a field, by what raising it does and never by its name.

A parameter caps a field if raising it lets the field pass its largest value, and changes nothing
else. A deadline also moves a field's largest value, but it moves a penalty or an action with it.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, TypeAlias

from aoilp._runtime.tolerances import SAME_NUMBER
from aoilp.errors import TimeLimitReached
from aoilp.mdp import Field, Step, Steps, clipped, number_at, replaced

# Gives the steps of some states.
StepsOf: TypeAlias = Callable[[Sequence[Any]], list[Steps]]

# A first rise is slight: a parameter may count sources, whose subsets the model then lists.
_SLIGHT_FACTOR = 1.125


def size_of(value: Any) -> float:
    """Return a parameter's number, or the greatest of a tuple of them; 0 if it has none."""
    if isinstance(value, tuple | list):
        return max(sizes) if (sizes := list(map(size_of, value))) and all(sizes) else 0
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    return value if is_number and 0 < value < math.inf else 0


def raised(value: Any, factor: float) -> Any:
    """Return a greater value of the same kind. A whole number stays one."""
    if isinstance(value, tuple | list):
        parts = [raised(part, factor) for part in value]
        return type(value)(*parts) if hasattr(value, "_fields") else type(value)(parts)
    if value % 1:
        return factor * value
    whole = max(round(factor * value), int(value) + 1)
    return whole if isinstance(value, Integral) else float(whole)


def attempt(work: Callable[..., Any], *arguments: Any) -> Any:
    """Return None if a model fails at a state or a parameter that it was not written for."""
    try:
        return work(*arguments)
    except TimeLimitReached:
        raise
    except Exception:
        return None


@dataclass(frozen=True)
class ParameterSearch:
    """``variant(changes)`` gives the steps of the model with other values of some parameters.

    Attributes:
        tops: The largest magnitude of each numeric field.
        named: The parameters that the user calls caps, whatever else they change.
    """

    variant: Callable[[Mapping[str, Any]], StepsOf]
    parameters: Mapping[str, Any]
    tops: Mapping[Field, Any]
    named: Sequence[str]

    def cap_of(self, field: Field, at_top: Sequence[Any], others: Sequence[Any]) -> str | None:
        """Return the parameter that caps ``field``, judged on some states at its top and others."""
        for name in self._candidates(field):
            if attempt(self._caps, name, field, at_top, others):
                return name
        return None

    def _caps(self, name: str, field: Field, at_top: Sequence[Any], others: Sequence[Any]) -> bool:
        higher = self.variant({name: raised(self.parameters[name], _SLIGHT_FACTOR)})
        levels = (level for steps in higher(at_top) for level in levels_after(field, steps))
        if not any(level > self.tops[field] for level in levels):
            return False
        return name in self.named or self._is_alike(field, higher, [*at_top, *others])

    def _candidates(self, field: Field) -> list[str]:
        sizes = {name: size_of(value) for name, value in self.parameters.items()}
        names = [name for name, size in sizes.items() if size >= 1]
        return sorted(names, key=lambda n: (n not in self.named, abs(sizes[n] - self.tops[field])))

    def _is_alike(self, field: Field, higher: StepsOf, states: Sequence[Any]) -> bool:
        own = self.variant({})
        for state, before, after in zip(states, own(states), higher(states), strict=True):
            if before.keys() != after.keys():
                return False
            for action, step in before.items():
                if not _are_same(self._clipped(step), self._clipped(after[action])):
                    return False
                if _are_same(step.amounts, after[action].amounts):
                    continue
                # An amount may be that of the next state, and so be clipped with it.
                if _are_same(step.successors, after[action].successors):
                    return False
                value = number_at(state, field.path)
                if abs(value) == self.tops[field]:
                    (below,) = own([replaced(state, field.path, value - (1 if value > 0 else -1))])
                    if action in below and not _is_between(below[action], step, after[action]):
                        return False
        return True

    def _clipped(self, step: Step) -> dict[Any, float]:
        chances: dict[Any, float] = {}
        for successor, chance in step.successors.items():
            state = clipped(successor, self.tops)
            chances[state] = chances.get(state, 0.0) + chance
        return chances


def levels_after(field: Field, steps: Steps) -> Iterator[Any]:
    """Yield the field's magnitude in each successor."""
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
