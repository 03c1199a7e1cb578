"""Tables of thresholds: with n packets, sample once the newest age is T(n).

They are read from small models, and become a `Rule` of the real queue.
"""

import math
from collections.abc import Sequence
from itertools import groupby, pairwise

import numpy as np

from aoilp._runtime.arrays import Floats
from aoilp._runtime.report import Report, Table
from aoilp._runtime.tolerances import ROW_SEEN, SMALL_MODEL_GAP
from aoilp.approximation._small_model import RESTART, SmallModel, Solved
from aoilp.approximation._summary import cost_of_drop, p_drop
from aoilp.chains import occupation_of
from aoilp.rules import Condition, Fallback, Leaf, Quantity, Rule, Split
from aoilp.shared_queue import ACTIONS, PREEMPT, SAMPLE, WAIT, SharedQueue

# For each count of packets, the usual threshold and that at the head's last attempt. The last row
# serves for all longer queues, and an infinite threshold means never.
Thresholds = tuple[tuple[float, float], ...]

# Near its best, a threshold that is off by a twentieth loses about 0.1% of its own row's cost.
_SAME_ROW = 1.11
_EDGE = 2
# With rarer drops, a separate threshold for the last attempt gains less than 0.1%.
_FREQUENT_DROPS = 0.005
_LEGEND = (
    "Sample, where that is allowed, once newest_age reaches the threshold. It is the age of the "
    "newest queued update, or else the receiver's."
)


def heuristic_values(model: SmallModel, cap_share: float) -> Solved:
    """Solve with realistic estimates of the costs, in place of the bound's underestimates.

    Each update is charged the expected cost of a drop. It is also charged ``cap_share`` of the
    expensive channel's cost, times its probability of arriving after the cap. That share is below 1
    because one ``preempt`` ends the wait for several updates.
    """
    queue, bands, reach = model.queue, model.forgotten, model.scope.age
    left = min(queue.max_age, 2 * reach) - bands.older
    late = model.dynamics.layers.late(bands.place, bands.failures, left) * model.discount**left
    risks = cap_share * queue.expensive_cost * late + cost_of_drop(queue, bands.older - bands.newer)
    costs = model.costs(reach) + model.per_pair(risks)
    costs[model.pair_action == RESTART] *= model.scope.packets + 1
    return model.solve(costs)


def by_attempts(model: SmallModel, solved: Solved) -> Thresholds:
    """Return the least ages at which sampling gains in a coarse model, averaged over attempts."""
    weights = (1 - model.queue.p_success) ** model.states.failures
    does_gain = _gains(model, solved, weights) > SMALL_MODEL_GAP
    return _table(np.where(does_gain.any(axis=-1), does_gain.argmax(axis=-1), np.inf), model)


def by_visits(model: SmallModel, solved: Solved, elsewhere: Thresholds) -> Thresholds:
    """Return the thresholds that gain the most in the states that a fine model's policy visits."""
    scope = model.scope
    visits = occupation_of(model.mdp, solved.choice, model.discount)
    weights = np.bincount(model.mdp.pair_state[visits.pairs], visits.weights, model.mdp.n_states)
    # Of equal thresholds this takes the last, since the ages below it were not seen to gain.
    from_last_age = _gains(model, solved, weights)[..., ::-1].cumsum(axis=-1)
    best = scope.age - from_last_age.argmax(axis=-1)

    packets = np.arange(scope.packets + 1)
    shares = np.bincount(model.states.packets, weights, len(packets))
    is_known = (from_last_age.max(axis=-1) > 0) & (shares > ROW_SEEN)[:, None]
    # Near the edge of the scope, the policy exploits the lower cost of forgotten updates.
    if not scope.keeps_deadlines:
        is_known &= (packets + _EDGE < scope.kept_packets)[:, None]
        is_known &= best + _EDGE < scope.kept_age
    others = np.array(elsewhere)[np.minimum(packets, len(elsewhere) - 1), : best.shape[1]]
    return _table(np.where(is_known, best, others), model)


def _gains(model: SmallModel, solved: Solved, weights: np.ndarray) -> Floats:
    """Return the weighted gain from sampling, by packets, column of the table and newest age."""
    queue, scope, states = model.queue, model.scope, model.states
    slack = np.full((RESTART + 1, model.mdp.n_states), np.inf)
    np.minimum.at(slack, (model.pair_action, model.mdp.pair_state), solved.slack)
    rows = np.flatnonzero(np.isfinite(slack[SAMPLE]))
    has_two = 1 < scope.attempts == queue.max_attempts and p_drop(queue) > _FREQUENT_DROPS
    columns = (has_two & (states.failures[rows] == scope.attempts - 1)).astype(np.intp)
    gains = np.zeros((scope.packets + 1, 1 + has_two, scope.age + 1))
    where = (states.packets[rows], columns, states.newest[rows])
    np.add.at(gains, where, weights[rows] * (slack[WAIT, rows] - slack[SAMPLE, rows]))
    return gains


def _table(thresholds: Floats, model: SmallModel) -> Thresholds:
    """Replace each run of nearly equal rows by its middle row, and drop repeats at the end."""
    rows = [
        # An empty queue makes no attempt.
        (row[0], row[-1] if packets and not _are_alike(row) else row[0])
        for packets, row in enumerate(thresholds[: model.scope.packets].tolist())
    ]
    runs = [[rows[0]]]
    for row in rows[1:]:
        if all(map(_are_alike, zip(*runs[-1], row, strict=True))):
            runs[-1].append(row)
        else:
            runs.append([row])
    table = [run[(len(run) - 1) // 2] for run in runs for _ in run]
    while len(table) > 1 and table[-1] == table[-2]:
        table.pop()
    return tuple(table)


def _are_alike(thresholds: Sequence[float]) -> bool:
    return max(thresholds) <= _SAME_ROW * min(thresholds)


class ThresholdRule(Rule):
    """With n packets queued, sample once ``newest_age`` reaches the threshold for n.

    Attributes:
        thresholds: Maps a count of packets to its threshold, or to None for never. An entry also
            holds for greater counts, up to the next entry.
        last_attempt: The same while the head is at its last attempt. It differs only where drops
            are frequent.
    """

    def __init__(self, queue: SharedQueue, table: Thresholds, summary: str) -> None:
        rows = dict(next(run) for _, run in groupby(enumerate(table), key=lambda row: row[1]))
        self.thresholds, self.last_attempt = (
            {n: None if math.isinf(row[column]) else int(row[column]) for n, row in rows.items()}
            for column in (0, 1)
        )
        self._room = queue.queue_size
        tree = _sample_from(self.thresholds[0])
        for packets in list(rows)[1:]:
            row, last = (_sample_from(c[packets]) for c in (self.thresholds, self.last_attempt))
            if row != last:
                row = Split(_at_least("attempt", queue.max_attempts), row, last)
            tree = Split(_at_least("packets", packets), tree, row)

        maxima = {"age": queue.max_age, "packets": queue.queue_size, "updates": queue.max_updates}
        cases = [((_at_least(name, most), True),) for name, most in maxima.items() if most]
        fallbacks = [Fallback(SAMPLE, WAIT, tuple(cases)), Fallback(WAIT, PREEMPT, (cases[0],))]
        is_integer = dict.fromkeys(SharedQueue.features(queue.start), True)
        super().__init__(
            tree, ACTIONS, SharedQueue.features, is_integer, fallbacks=fallbacks, summary=summary
        )

    def _report(self) -> Report:
        columns = {"Threshold": self.thresholds}
        if self.last_attempt != self.thresholds:
            columns["At the last attempt"] = self.last_attempt
        rows = []
        for first, end in pairwise([*self.thresholds, self._room]):
            ages = ("never" if c[first] is None else c[first] for c in columns.values())
            rows.append([f"{first} to {end - 1}" if end > first + 1 else first, *ages])
        entries = [
            {"packets": packets, "threshold": age, "last_attempt": self.last_attempt[packets]}
            for packets, age in self.thresholds.items()
        ]
        return Report(
            f"Rule: {self._program.summary}",
            tables={"thresholds": Table(["Packets queued", *columns], rows, caption=_LEGEND)},
            data={"thresholds": entries},
        )


def _at_least(feature: str, threshold: int) -> Condition:
    return Condition(Quantity(feature), threshold)


def _sample_from(age: int | None) -> Leaf | Split:
    wait, sample = Leaf.taking(WAIT), Leaf.taking(SAMPLE)
    return wait if age is None else Split(_at_least("newest_age", age), wait, sample)
