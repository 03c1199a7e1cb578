"""A table of thresholds as a `Rule` of the real queue."""

import math
from itertools import groupby

from aoilp._runtime.display import html_table
from aoilp.approximation._summary import PREEMPT, SAMPLE, WAIT
from aoilp.approximation._thresholds import Thresholds
from aoilp.rules import Condition, Fallback, Leaf, Quantity, Rule, Split
from aoilp.shared_queue import ACTIONS, SharedQueue

HEADER = ("Packets queued", "Sample from newest_age")
LEGEND = "newest_age is that of the newest queued update, or else the receiver's age."


class ThresholdRule(Rule):
    """With n packets queued, sample once ``newest_age`` reaches the threshold for n.

    Attributes:
        thresholds: From each count of packets on, the threshold, or None for never.
    """

    def __init__(self, queue: SharedQueue, table: Thresholds, summary: str) -> None:
        self.thresholds: dict[int, int | None] = {
            next(run)[0]: None if math.isinf(age) else int(age)
            for age, run in groupby(enumerate(table), key=lambda row: row[1])
        }
        self._room = queue.queue_size
        (_, first), *others = self.thresholds.items()
        tree = _sample_from(first)
        for packets, age in others:
            tree = Split(_at_least("packets", packets), tree, _sample_from(age))

        limits = {"age": queue.max_age, "packets": queue.queue_size, "updates": queue.max_updates}
        cases = [((_at_least(name, most), True),) for name, most in limits.items() if most]
        fallbacks = [Fallback(SAMPLE, WAIT, tuple(cases)), Fallback(WAIT, PREEMPT, (cases[0],))]
        is_whole = dict.fromkeys(SharedQueue.features(queue.start), True)
        super().__init__(
            tree, ACTIONS, SharedQueue.features, is_whole, fallbacks=fallbacks, summary=summary
        )

    def __repr__(self) -> str:
        width = len(HEADER[0])
        lines = [f"  {packets:<{width}}  {age}" for packets, age in [HEADER, *rows_of(self)]]
        return "\n".join(["Rule: sample, where that is allowed, by these thresholds", *lines])

    def _repr_html_(self) -> str:
        return html_table(f"Rule. {LEGEND}", rows_of(self), HEADER)


def rows_of(rule: ThresholdRule) -> list[tuple[str, str]]:
    """Return the table as a person reads it."""
    ends = [*rule.thresholds, rule._room][1:]
    return [
        (f"{n} to {end - 1}" if end > n + 1 else str(n), "never" if age is None else str(age))
        for (n, age), end in zip(rule.thresholds.items(), ends, strict=True)
    ]


def _at_least(feature: str, threshold: int) -> Condition:
    return Condition(Quantity(feature), threshold)


def _sample_from(age: int | None) -> Leaf | Split:
    wait, sample = Leaf.taking(WAIT), Leaf.taking(SAMPLE)
    return wait if age is None else Split(_at_least("newest_age", age), wait, sample)
