"""Tables of thresholds from small models: with n packets, sample once the newest age is T(n)."""

import math
from collections.abc import Sequence

import numpy as np

from aoilp._runtime.arrays import Floats
from aoilp.approximation._small_model import RESTART, SmallModel, Solved
from aoilp.approximation._summary import SAMPLE, WAIT, cost_of_drop
from aoilp.chains import occupation_of

# The last threshold serves for all longer queues, and an infinite one means never.
Thresholds = tuple[float, ...]

# Near its best, a threshold that is off by a twentieth loses about 0.1% of its own row's cost.
_SAME_ROW = 1.11
# Sampling must gain more than the solver's error.
_TIE = 1e-6
# The least share of the time that says enough about a row.
_SEEN = 1e-5


def likely_values(model: SmallModel, cap_share: float) -> Solved:
    """Solve for costs that are likely, where the bound needs costs that are sure.

    Each update is charged for its chance of being dropped, and ``cap_share`` of the expensive
    channel for its chance of arriving after the cap. That share is below 1 because one
    ``preempt`` ends the wait for several updates.
    """
    queue, bands, reach = model.queue, model.forgotten, model.scope.age
    left = min(queue.max_age, 2 * reach) - bands.older
    late = model.dynamics.layers.late(bands.place, bands.failures, left) * model.discount**left
    risks = cap_share * queue.expensive_cost * late + cost_of_drop(queue, bands.older - bands.newer)
    costs = model.costs(reach) + model.per_pair(risks)
    costs[model.pair_action == RESTART] *= model.scope.packets + 1
    return model.solve(costs)


def by_attempts(model: SmallModel, solved: Solved) -> Thresholds:
    """Return where sampling first gains in a coarse model, with each attempt weighed by chance."""
    gains = _gains(model, solved, (1 - model.queue.p_success) ** model.states.failures)
    return shortened([int(row.argmax()) if row.any() else math.inf for row in gains > _TIE], model)


def by_visits(model: SmallModel, solved: Solved, elsewhere: Thresholds) -> Thresholds:
    """Return the thresholds that gain the most where a fine model's policy goes."""
    visits = occupation_of(model.mdp, solved.choice, model.discount)
    weights = np.bincount(model.mdp.pair_state[visits.pairs], visits.weights, model.mdp.n_states)
    from_age_on = _gains(model, solved, weights)[:, ::-1].cumsum(axis=1)[:, ::-1]
    scope, thresholds = model.scope, []
    shares = np.bincount(model.states.packets, weights, len(from_age_on))
    for packets, row in enumerate(from_age_on):
        # Of equal thresholds take the last, since the ages below it were not seen to gain.
        best = len(row) - 1 - int(row[::-1].argmax())
        # Near the edge of its scope, the model's policy plays at being forgotten.
        is_inside = scope.keeps_deadlines or (
            packets + 2 < scope.kept_packets and best + 2 < scope.kept_age
        )
        is_known = is_inside and row[best] > 0 and shares[packets] > _SEEN
        thresholds.append(best if is_known else threshold_at(elsewhere, packets))
    return shortened(thresholds, model)


def threshold_at(thresholds: Thresholds, packets: int) -> float:
    return thresholds[min(packets, len(thresholds) - 1)]


def shortened(thresholds: Sequence[float], model: SmallModel) -> Thresholds:
    """Give each run of nearly equal thresholds one value, and leave out the last run's repeats."""
    runs: list[list[float]] = []
    for threshold in thresholds[: model.scope.packets]:
        if runs and max(*runs[-1], threshold) <= _SAME_ROW * min(*runs[-1], threshold):
            runs[-1].append(threshold)
        else:
            runs.append([threshold])
    table = [run[(len(run) - 1) // 2] for run in runs for _ in run]
    while len(table) > 1 and table[-1] == table[-2]:
        table.pop()
    return tuple(table)


def _gains(model: SmallModel, solved: Solved, weights: np.ndarray) -> Floats:
    """Return the weighted gain from sampling, for each count of packets and each newest age."""
    slack = np.full((RESTART + 1, model.mdp.n_states), np.inf)
    np.minimum.at(slack, (model.pair_action, model.mdp.pair_state), solved.slack)
    rows = np.flatnonzero(np.isfinite(slack[SAMPLE]))
    gains = np.zeros((model.scope.packets + 1, model.scope.age + 1))
    where = (model.states.packets[rows], model.states.newest[rows])
    np.add.at(gains, where, weights[rows] * (slack[WAIT, rows] - slack[SAMPLE, rows]))
    return gains
