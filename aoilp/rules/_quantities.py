"""What a rule may test: a feature, the difference or sum of two, or a line between two alike."""

import re
from itertools import combinations, islice

from aoilp.rules._cells import Table, is_whole
from aoilp.rules._tree import Quantity

# The slopes of a switching line other than 1, the plainest first.
_SLOPES = ((1, 2), (2, 1), (2, 3), (3, 2), (1, 3), (3, 1))
_MOST_COMBINED = 48
# A feature with a narrower range is as easily split on its own; so for a slope, with the second.
_LEAST_RANGE, _LEAST_RANGE_FOR_SLOPE = 2, 5


def quantities_of(table: Table) -> list[Quantity]:
    """Return the quantities, the plainest first. Only whole features combine: they never round."""
    ranges = {
        name: range(int(column.min()), int(column.max()))
        for name, column in table.items()
        if is_whole(column) and column.max() - column.min() >= _LEAST_RANGE
    }

    def are_alike(first: str, second: str) -> bool:
        is_wide = min(len(ranges[first]), len(ranges[second])) >= _LEAST_RANGE_FOR_SLOPE
        return is_wide and (ranges[first] == ranges[second] or bool(_words(first) & _words(second)))

    def are_rivals(first: str, second: str) -> bool:
        """Two sources' ages overtake each other. Where one never does, only the gap counts."""
        return bool((table[first] < table[second]).any() and (table[first] > table[second]).any())

    alike = list(islice((p for p in combinations(ranges, 2) if are_alike(*p)), _MOST_COMBINED))
    rivals = [pair for pair in alike if are_rivals(*pair)]
    pairs = list(islice(combinations(ranges, 2), _MOST_COMBINED))
    combined = [
        *(Quantity(*pair) for pair in alike),
        *(Quantity(*pair, *slope) for slope in _SLOPES for pair in rivals),
        *(Quantity(*pair, 1, sign) for pair in pairs for sign in (1, -1)),
    ]
    return [*map(Quantity, table), *list(dict.fromkeys(combined))[:_MOST_COMBINED]]


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", name.casefold()))
