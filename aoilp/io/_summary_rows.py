"""Detecting a spreadsheet's row of totals or means from its numbers alone."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from enum import Enum, auto
from typing import NamedTuple

# Totals are in the last few rows, or in the first.
_ROWS_EXAMINED = 3


class Number(NamedTuple):
    """A cell's value, and the decimals with which it is written."""

    value: float
    decimals: int


class _Match(Enum):
    NONE = auto()
    CONSTANT = auto()  # the whole column has the same value
    MEAN = auto()
    COMPUTED_MEAN = auto()  # a mean that is rounded, or has more decimals than the other cells
    SUM = auto()


class SummaryRow(NamedTuple):
    """``is_sure`` is false if the row's numbers could well be a coincidence."""

    place: int
    is_sure: bool


def summary_row(
    numbers: Sequence[Mapping[str, Number]], filled: Sequence[set[str]], counts: Sequence[float]
) -> SummaryRow | None:
    """Find a row whose numbers are the sums or the means of the other rows' numbers.

    For each row, ``numbers`` has the numeric cells, ``filled`` the columns that are not empty, and
    ``counts`` how many sources it stands for.
    """
    size = len(numbers)
    candidates = [(place, slice(place)) for place in range(max(size - _ROWS_EXAMINED, 2), size)]
    candidates += [(0, slice(1, size))] if size > 2 else []
    found = []
    for place, others in candidates:
        rows = list(zip(numbers[others], counts[others], strict=True))
        matches = Counter(
            _match(own, [(row[name], count) for row, count in rows if name in row])
            for name, own in numbers[place].items()
        )
        sums, computed = matches[_Match.SUM], matches[_Match.COMPUTED_MEAN]
        n_matches = sums + computed + matches[_Match.MEAN]
        if not n_matches or (matches[_Match.NONE] and sums < 2):
            continue
        has_gaps = bool(set.intersection(*filled[others]) - filled[place])
        is_unlikely = n_matches > 1 and (sums + computed > 0) and n_matches + len(rows) > 4
        found.append(SummaryRow(place, has_gaps or is_unlikely))
    return max(found, key=lambda summary: summary.is_sure, default=None)


def _match(own: Number, others: list[tuple[Number, float]]) -> _Match:
    """``others`` has the other cells of the column, each with its row's count."""
    if len(others) < 2:
        return _Match.NONE
    if all(cell.value == own.value for cell, _ in others):
        return _Match.CONSTANT
    total = math.fsum(cell.value for cell, _ in others)
    weighted = math.fsum(cell.value * count for cell, count in others)
    if math.isclose(own.value, total) or math.isclose(own.value, weighted):
        return _Match.SUM
    means = total / len(others), weighted / (sum(count for _, count in others) or 1)
    is_longer = own.decimals > max(cell.decimals for cell, _ in others)
    if any(math.isclose(own.value, mean) for mean in means):
        return _Match.COMPUTED_MEAN if is_longer else _Match.MEAN
    # A number with at most one decimal is taken to be exact, not rounded.
    is_rounded = own.decimals > 1 and any(round(mean, own.decimals) == own.value for mean in means)
    return _Match.COMPUTED_MEAN if is_rounded else _Match.NONE
