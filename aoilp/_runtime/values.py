"""Reading values that were typed as text, in a flag or in a file."""

import math
import tomllib
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from typing import Any

from aoilp._runtime import checks
from aoilp.errors import InvalidInput

_WORDS = {"true": True, "yes": True, "false": False, "no": False}
_MOST_IN_RANGE = 1_000_000


def read(name: str, value: Any, kind: str = "", may_be_none: bool = False) -> Any:
    """Return ``value`` as the built-in type named by ``kind``, or as what it looks like."""
    if isinstance(value, str):
        value = value.strip()
        if may_be_none and value.lower() == "none":
            return None
        if kind != "str":
            value = _literal(value)
    if value is None and may_be_none:
        return None
    if kind == "bool":
        return checks.switch(name, value)
    if kind in ("int", "float") and (isinstance(value, bool) or not isinstance(value, int | float)):
        hint = " (use a decimal point)" if isinstance(value, str) and "," in value else ""
        raise InvalidInput(f"{name} must be a number, not {value!r}{hint}")
    if kind == "int" and isinstance(value, float):
        if not value.is_integer():
            raise InvalidInput(f"{name} must be a whole number, not {value}")
        return int(value)
    if kind == "float" and isinstance(value, int):
        return checks.finite(name, value)
    return value


def read_list(name: str, text: str) -> list[Any]:
    """Split a list of values, in which ``first:last:step`` stands for a range with both ends.

    >>> read_list("p", "0:0.3:0.1, 1")
    ['0.0', '0.1', '0.2', '0.3', '1']
    """
    items = [item.strip() for item in text.split(",")]
    if not all(items):
        raise InvalidInput(f"{name} has an empty value in {text!r}; write 1,2,4 or first:last:step")
    return [value for item in items for value in (_range(name, item) if ":" in item else [item])]


def _range(name: str, text: str) -> list[str]:
    # Decimals, so that 0:1:0.2 holds 0.6 and not 0.6000000000000001.
    with suppress(InvalidOperation, ValueError, ArithmeticError):
        first, last, step = map(Decimal, (*text.split(":"), "1")[: max(3, text.count(":") + 1)])
        steps = math.floor((last - first) / step)
        if 0 <= steps < _MOST_IN_RANGE and (text.count(":") == 2 or first + steps == last):
            return [str(first + count * step) for count in range(steps + 1)]
    raise InvalidInput(
        f"{name} has the range {text!r}; write first:last:step, with a step that leads from "
        f"first to last in at most {_MOST_IN_RANGE:,} values"
    )


def _literal(text: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    if text.startswith("["):
        with suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(f"value = {text}")["value"]
    return _WORDS.get(text.lower(), text)
