"""Checks of single arguments, with messages that name the argument and what is allowed."""

import difflib
import math
import reprlib
from collections.abc import Iterable
from numbers import Real

from aoilp.errors import InvalidInput

_BRIEF = reprlib.Repr()
_BRIEF.maxstring = _BRIEF.maxother = 200


def shown(value: object) -> str:
    """Return a short text for a value in a message, however long or deeply nested the value is."""
    try:
        is_short = isinstance(value, Real) and not isinstance(value, int)
        return str(value) if is_short else _BRIEF.repr(value)
    except ValueError:  # Python refuses to print an integer of thousands of digits
        return "a number of thousands of digits"


def _as_float(value: object) -> float:
    """Return NaN, which fails every comparison, if the value is not a real number."""
    if isinstance(value, bool) or not isinstance(value, Real):
        return math.nan
    try:
        return float(value)
    except OverflowError:
        return math.nan


def _refusal(name: str, allowed: str, value: object) -> InvalidInput:
    return InvalidInput(f"{name} must be {allowed}, not {shown(value)}")


def integer(name: str, value: object, least: int = 1) -> int:
    number = _as_float(value)
    if not (number >= least and number.is_integer()):
        raise _refusal(name, f"an integer of at least {least}", value)
    return value if isinstance(value, int) else int(number)


def finite(name: str, value: object, least: float = -math.inf) -> float:
    number = _as_float(value)
    if not (math.isfinite(number) and number >= least):
        at_least = f" of at least {least:g}" if math.isfinite(least) else ""
        raise _refusal(name, f"a finite number{at_least}", value)
    return number


def positive(name: str, value: object) -> float:
    number = _as_float(value)
    if not 0 < number < math.inf:
        raise _refusal(name, "a finite number above 0", value)
    return number


def fraction(name: str, value: object) -> float:
    number = _as_float(value)
    if not 0 < number < 1:
        raise _refusal(name, "a number above 0 and below 1", value)
    return number


def probability(name: str, value: object) -> float:
    number = _as_float(value)
    if not 0 <= number <= 1:
        raise _refusal(name, "a probability from 0 to 1", value)
    return number


def switch(name: str, value: object) -> bool:
    if value not in (True, False):
        raise _refusal(name, "true or false", value)
    return bool(value)


def criterion(discount: object, average: object) -> float:
    """Return the discount, with 1 standing for the average criterion."""
    if switch("average", average):
        if discount is not None:
            raise InvalidInput("give either discount or average, not both")
        return 1.0
    if discount is None:
        return 0.99
    number = _as_float(discount)
    if not 0 <= number < 1:
        allowed = "at least 0 and below 1 (for no discounting, use average, horizon or total)"
        raise _refusal("discount", allowed, discount)
    return number


def unknown(kind: str, value: object, known: Iterable[str]) -> InvalidInput:
    """Return the error for an unknown name, which suggests the nearest known one."""
    names = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(str(value)[:200].lower(), names, n=1, cutoff=0.5)
    hint = f" (did you mean {names[nearest[0]]!r}?)" if nearest else ""
    choices = f"choose from {', '.join(names.values())}" if names else "there are none"
    return InvalidInput(f"unknown {kind} {shown(value)}{hint}; {choices}")


def one_of(kind: str, value: object, known: Iterable[str]) -> str:
    names = list(known)
    if not isinstance(value, str) or value not in names:
        raise unknown(kind, value, names)
    return value


def normalised(name: str) -> str:
    """Normalise a name: ignore its case, and treat spaces and hyphens as underscores."""
    return "_".join(name.casefold().replace("-", " ").replace("_", " ").split())


def as_known(kind: str, name: object, known: Iterable[str]) -> str:
    """Return the known name that equals ``name`` once both are normalised by `normalised`."""
    names = list(known)
    matches = [other for other in names if normalised(other) == normalised(str(name))]
    return matches[0] if len(matches) == 1 else one_of(kind, name, names)
