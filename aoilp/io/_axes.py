"""The names and values of a sweep's axes. Their sizes are checked before values are listed."""

import math
import re
import sys
from collections.abc import Callable, Collection, Iterable, Sized
from itertools import islice
from typing import Any

from aoilp._runtime import checks, values
from aoilp.errors import InvalidInput
from aoilp.models import Family

MOST_POINTS = 1_000_000


def read_axes(
    family: Family, given: Iterable[tuple[str, Any]], as_grid: bool = True
) -> dict[str, list[Any]]:
    """Return each axis's values, from a list or from text such as ``0:1:0.2``.

    If ``as_grid`` is false, the size of the full grid is not checked, since flags may still replace
    some axes by single values.
    """
    parts: dict[str, list[Any]] = {}
    known = [*family.parameters, "discount", "horizon", "budget.METRIC", "floor.METRIC"]
    for typed, listed in given:
        name = constraint_name(str(typed)) or checks.as_known("axis", typed, dict.fromkeys(known))
        if name in parts:
            raise InvalidInput(f"{name} is varied twice; give all its values in one list")
        parts[name] = _parts(name, listed)
    sizes = [sum(map(len, axis)) for axis in parts.values()]
    if (math.prod(sizes) if as_grid else sum(sizes) - len(sizes)) > MOST_POINTS:
        count = math.prod(sizes)
        shown = f"{count:,}" if count < 1e18 else "countless"
        raise InvalidInput(f"the sweep has {shown} points; use at most {MOST_POINTS:,}")
    return {name: _values(family, name, axis) for name, axis in parts.items()}


def constraint_name(typed: str) -> str | None:
    """Return ``budget.METRIC`` or ``floor.METRIC`` if the text is a way of writing that."""
    match = re.fullmatch(r"\s*(budget|floor)s?\s*\.(.+)", typed, re.IGNORECASE)
    return f"{match[1].lower()}.{match[2].strip()}" if match else None


def _parts(name: str, listed: Any) -> list[Any]:
    if isinstance(listed, str):
        return values.read_list(name, listed)
    if not hasattr(listed, "__iter__") or getattr(listed, "ndim", None) == 0:
        listed = [listed]
    if isinstance(listed, range) or not isinstance(listed, Sized):
        listed = list(islice(listed, MOST_POINTS + 1))
        if len(listed) > MOST_POINTS:
            raise InvalidInput(f"{name} has too many values; use at most {MOST_POINTS:,} points")
    if not len(listed):
        raise InvalidInput(f"{name} is varied over no values; give at least one")
    return [listed]


def _values(family: Family, name: str, parts: list[Any]) -> list[Any]:
    def read(item: Any) -> Any:
        item = item.item() if getattr(item, "ndim", None) == 0 else item
        if name in family.parameters:
            return family.read(name, item)[1]
        if name == "horizon":
            return checks.integer(name, values.read(name, item, "int"))
        return checks.finite(name, values.read(name, item, "float"))

    items = [item for part in parts for item in _read_all(read, part)]
    if set(map(type, items)) in ({int}, {float}):
        return list(dict.fromkeys(items))
    return list({repr(item): item for item in items}.values())


def _read_all(read: Callable[[Any], Any], part: Collection[Any]) -> Iterable[Any]:
    """Read every value. Finite numbers of one type are converted in bulk, like the first."""
    kind = type(read(next(iter(part))))
    items: Any = part.numbers() if isinstance(part, values.Range) else part
    items = items.tolist() if getattr(items, "ndim", None) == 1 else items
    kinds = set(map(type, items))
    is_uniform = kind in (int, float) and kinds in ({kind}, {int})
    if is_uniform and all(abs(item) <= sys.float_info.max for item in items):
        return map(kind, items)
    return map(read, part)
