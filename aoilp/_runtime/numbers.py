"""Formatting numbers of any size for reports."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal

# A result is proven to about nine digits, so more than ten are not worth printing.
_MOST_DIGITS, _FEWEST_DIGITS, _DECIMALS = 10, 7, 6


def number(value: float) -> str:
    """Format an objective value.

    >>> number(433.96628), number(123456789.123), number(3.0**40), number(1 / 3e12)
    ('433.966280', '123456789.1', '1.215766546e+19', '3.333333e-13')
    """
    return _rounded(value, ROUND_HALF_EVEN)


def rounded_down(value: float) -> str:
    """Format a lower bound, rounded down so that the printed number is a lower bound too."""
    return _rounded(value, ROUND_FLOOR)


def rounded_up(value: float) -> str:
    """Format an upper bound, rounded up so that the printed number is an upper bound too."""
    return _rounded(value, ROUND_CEILING)


def percent(share: float) -> str:
    """Format a fraction as a percentage, without rounding a small one to 0.

    >>> percent(0.323), percent(0.00012), percent(0.0), percent(4e12)
    ('32.3%', '0.012%', '0.0%', '4e+14%')
    """
    if share == 0 or 1 <= abs(100 * share) < 1_000_000:
        return f"{share + 0:.1%}"
    return f"{100 * share:.2g}%"


def difference(value: float, base: float) -> str:
    """Return how far ``value`` lies above ``base``, as a percentage unless ``base`` is 0."""
    if not (base and math.isfinite(value)):
        return f"{value + 0:.3g}"
    shown = percent(round((value - base) / abs(base), _DECIMALS))
    return "nearly 100%" if shown == "100.0%" and base < value < 0 else shown


def gap(share: float) -> str:
    """Return a proven relative gap to one digit, rounded up.

    >>> gap(1.2e-9), gap(0.0)
    ('2e-09', '0')
    """
    if not share or not math.isfinite(share):
        return f"{share:g}"
    return f"{float(Context(prec=1, rounding=ROUND_CEILING).create_decimal(str(share))):.0e}"


def _rounded(value: float, rounding: str) -> str:
    if not value or not math.isfinite(value):
        return f"{value + 0:g}"
    exact = Decimal(float(value))
    integer_digits = exact.adjusted() + 1
    digits = min(max(integer_digits + _DECIMALS, _FEWEST_DIGITS), _MOST_DIGITS)
    shown = Context(prec=digits, rounding=rounding).plus(exact)
    if 1 <= integer_digits <= _MOST_DIGITS:
        return f"{shown:.{digits - integer_digits}f}"
    return f"{shown.normalize():{'f' if -4 < integer_digits < 1 else 'e'}}"
