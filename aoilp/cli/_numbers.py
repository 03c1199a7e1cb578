"""Numbers as reports print them, whatever their size."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal

# A proof is good to about nine digits, so a tenth is the last that is worth printing.
_MOST_DIGITS, _FEWEST_DIGITS, _DECIMALS = 10, 7, 6


def number(value: float) -> str:
    """Return an objective.

    >>> number(433.96628), number(123456789.123), number(3.0**40), number(1 / 3e12)
    ('433.966280', '123456789.1', '1.215766546e+19', '3.333333e-13')
    """
    return _rounded(value, ROUND_HALF_EVEN)


def rounded_down(value: float) -> str:
    """Return a lower bound, which is still one as it is printed."""
    return _rounded(value, ROUND_FLOOR)


def rounded_up(value: float) -> str:
    """Return an upper bound, which is still one as it is printed."""
    return _rounded(value, ROUND_CEILING)


def percent(share: float) -> str:
    """Return a share, without rounding a small one to nothing.

    >>> percent(0.323), percent(0.00012), percent(0.0), percent(4e12)
    ('32.3%', '0.012%', '0.0%', '4e+14%')
    """
    if share == 0 or 1 <= abs(100 * share) < 1_000_000:
        return f"{share + 0:.1%}"
    return f"{100 * share:.2g}%"


def difference(value: float, base: float) -> str:
    """Return how far ``value`` lies above ``base``: as a share of it, unless it is 0."""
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
    whole_digits = exact.adjusted() + 1
    digits = min(max(whole_digits + _DECIMALS, _FEWEST_DIGITS), _MOST_DIGITS)
    shown = Context(prec=digits, rounding=rounding).plus(exact)
    if 1 <= whole_digits <= _MOST_DIGITS:
        return f"{shown:.{digits - whole_digits}f}"
    return f"{shown.normalize():{'f' if -4 < whole_digits < 1 else 'e'}}"
