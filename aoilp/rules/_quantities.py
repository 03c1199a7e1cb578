"""What a rule may test: each feature, and comparisons of like features, as of two sources' ages."""

import re
from itertools import combinations

from aoilp.rules._cells import Table, is_whole
from aoilp.rules._tree import Quantity

# The other slopes of a switching line, the plainest first.
_WEIGHTS = ((1, 2), (2, 1), (2, 3), (3, 2), (1, 3), (3, 1))
_MOST_COMPARISONS = 48
# A feature with a narrower range is as easily split on its own.
_LEAST_RANGE = 5


def quantities_of(table: Table) -> list[Quantity]:
    ranges = {
        name: (int(column.min()), int(column.max()))
        for name, column in table.items()
        if is_whole(column) and column.max() - column.min() >= _LEAST_RANGE
    }
    alike = [
        (first, second)
        for first, second in combinations(ranges, 2)
        if ranges[first] == ranges[second] or _words(first) & _words(second)
    ][:_MOST_COMPARISONS]
    # Where one is never below the other, as with two times of one packet, only the gap has meaning.
    rivals = [
        (a, b) for a, b in alike if (table[a] < table[b]).any() and (table[a] > table[b]).any()
    ]
    comparisons = [Quantity(*pair) for pair in alike]
    comparisons += [Quantity(*pair, *weights) for weights in _WEIGHTS for pair in rivals]
    return [*map(Quantity, table), *comparisons[:_MOST_COMPARISONS]]


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", name.casefold()))
