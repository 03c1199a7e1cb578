"""Simulating a table of thresholds on the real queue, with control variates.

The confidence interval comes from independent replications. The coefficients of the control
variates are fitted by least squares on a separate pilot run, so they add no bias.

Each control uses the small model's values to estimate how much a slot's random outcome adds to all
later cost. It is a function of the queue at the start of the slot, times the outcome's deviation
from its mean. So it has mean 0 even where the small model is wrong, and subtracting any multiple of
it leaves the estimate unbiased. Each is scaled so that its best coefficient is at most about 1.
"""

from collections.abc import Mapping
from itertools import product

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, largest
from aoilp._runtime.tolerances import FREQUENT_RESTARTS
from aoilp.approximation._small_model import SmallModel, Solved
from aoilp.approximation._thresholds import Thresholds
from aoilp.shared_queue import PREEMPT, SharedQueue, Slots, ThresholdDevice
from aoilp.simulation import BATCHES, CONFIDENCE, Estimate, batch_means

_STEP = 1 << 13  # slots at a time, which stay in the processor's cache
_BLOCK = 1 << 10  # slots in a data point of the fit; enough to include an outcome's later cost
_PILOT_STEPS = 64
_FIRST_STEPS, _MOST_STEPS = 8, 256  # of each run
# A warm-up lasts this many times the queue's size or the discount's horizon, up to a maximum.
_WARM_UP_FACTOR, _LONGEST_WARM_UP = 30, 1 << 18
# The oldest age seen is itself uncertain by about this factor.
_BEYOND_SEEN = 1.5
# A run is made a little longer than its spread so far calls for.
_RESERVE = 1.2
# Without a maximum, a control that is rarely nonzero in the pilot run could get a huge coefficient.
_MOST_COEFFICIENT = 1.5


class Controls:
    """Control variates from a coarse model, whose states are (packets, failures, newest age)."""

    def __init__(self, model: SmallModel, solved: Solved) -> None:
        self._model = model
        queue, scope, states = model.queue, model.scope, model.states
        shape = (scope.packets + 1, scope.attempts, scope.age + 1)
        self._values = np.zeros(shape)
        self._values[states[:3]] = solved.relative - solved.relative[0]

        # The slot's cost and the next value, by state, action, success and arrival.
        ahead = np.zeros((*shape, 2, 2, 2))
        for move, rows in model.dynamics.moves(states):
            if move.action == PREEMPT or move.is_longer:
                continue
            before = states.take(rows)
            for succeeds, arrives in product((False, True), repeat=2):
                after, bands = model.dynamics.slot(before, move, succeeds, arrives)
                total = after.layers + sum(model.charge(band, scope.age) for band in bands)
                total += model.discount * self._values[after[:3]]
                ahead[(*before[:3], move.action, int(succeeds), int(arrives))] = total
        p_link, p_traffic = ([1 - p, p] for p in (queue.p_success, queue.p_arrival))
        means = (ahead * np.outer(p_link, p_traffic)).sum(axis=(-2, -1), keepdims=True)
        self._innovations = (ahead - means).ravel()
        self._service_time = 1 / max(queue.p_success, 1 / min(queue.max_attempts, scope.age))
        self._per_risk = queue.expensive_cost / ((1 - queue.p_success) or 1)

    def of(self, slots: Slots, sampling: Floats) -> list[Floats]:
        """Return each control's amount in each slot."""
        model = self._model
        queue, scope = model.queue, model.scope
        failures = np.clip(slots.attempt - 1, 0, scope.attempts - 1)
        state = np.minimum(slots.packets, scope.packets) * scope.attempts + failures
        state = state * (scope.age + 1) + np.minimum(slots.newest_age, scope.age)
        outcome = 4 * (sampling > 0) + 2 * slots.succeeds + slots.arrives
        controls = [self._innovations[8 * state + outcome]]

        # The layers that the small model forgets. A failure adds a service time to each, and a
        # drop adds the wait for the next update, which is about as long as the wait for this one.
        deviation, layers = queue.p_success - slots.succeeds, slots.age - slots.newest_age
        is_last = slots.attempt == min(queue.max_attempts, scope.attempts + 1)
        at_stake = (slots.age - slots.oldest_age) * (is_last & (slots.first_place == 1))
        controls.append(deviation * (layers * ~is_last) * self._service_time)
        controls.append(deviation * at_stake * slots.age)

        # The probabilities that the first two updates arrive after the cap.
        late, cap = model.dynamics.layers.late, min(queue.max_age, 2**62)
        for place, age in ((slots.first_place, slots.age), (slots.second_place, slots.oldest_age)):
            left = cap - age
            is_near = (left > 0) & (left < self._service_time * (2 * place + 6))
            near = np.flatnonzero(is_near & (place > 0))
            at, left = np.minimum(place[near], scope.packets), left[near]
            change = np.zeros(len(deviation))
            change[near] = late(at, failures[near], left) - late(at - 1, 0 * at, left - 1)
            controls.append(deviation * change * self._per_risk)

        if 1 - model.discount > FREQUENT_RESTARTS:
            restart = (1 - model.discount) - slots.restarts
            controls.append(restart * self._values.ravel()[state])
            controls.append(restart * layers * self._service_time)
            controls.append(controls[-1] * slots.packets)
        return controls


class PilotRun:
    """A short run. All tables get common random numbers, so that they can be compared."""

    def __init__(
        self,
        queue: SharedQueue,
        thresholds: Thresholds,
        discount: float,
        controls: Controls,
        seed: int,
    ) -> None:
        self.thresholds, self.controls = thresholds, controls
        device = ThresholdDevice(queue, thresholds, discount, (seed, BATCHES))
        parts = []
        for _ in range(_PILOT_STEPS):
            watch.checkpoint("Trying thresholds")
            amounts, slots = device.run(_STEP)
            columns = [amounts["cost"], amounts["expensive"]]
            columns += controls.of(slots, amounts["sampling"])
            parts.append([column.reshape(-1, _BLOCK).mean(axis=1) for column in columns])
        cost, expensive, *others = np.concatenate(parts, axis=1)
        variates = np.transpose(others)
        self.coefficients = _fitted(variates - variates.mean(axis=0), cost - cost.mean())
        self.rate = float((cost - variates @ self.coefficients).mean())
        self.expensive = float(expensive.mean())


def _warm_ups(queue: SharedQueue, discount: float, seed: int) -> list[int]:
    """Return the length of each run's warm-up, in slots.

    A random part, uniform over a multiple of the cap, starts a periodic rule at a random phase.
    """
    longest = min(_WARM_UP_FACTOR / (1 - discount) if discount < 1 else np.inf, _LONGEST_WARM_UP)
    filling = int(min(_WARM_UP_FACTOR * queue.queue_size, longest))
    cap, random = int(min(queue.max_age, longest)), np.random.default_rng((seed, BATCHES + 1))
    phases = random.integers(cap * (_STEP // cap + 1), size=BATCHES)
    return (max(filling, _STEP // 2) + phases).tolist()


def _fitted(variates: Floats, cost: Floats) -> Floats:
    from scipy.optimize import lsq_linear

    size = largest(cost) or 1.0
    return lsq_linear(variates / size, cost / size, (0, _MOST_COEFFICIENT), method="bvls").x


class Replications:
    """Independent runs of one table. With a pilot run, the cost gets control variates."""

    def __init__(
        self,
        queue: SharedQueue,
        thresholds: Thresholds,
        discount: float,
        seed: int,
        pilot: PilotRun | None = None,
    ) -> None:
        self._queue, self._pilot, self._steps, self._oldest = queue, pilot, 0, 1.0
        self._devices = [
            ThresholdDevice(queue, thresholds, discount, (seed, run)) for run in range(BATCHES)
        ]
        self._ranges = self._devices[0].ranges
        self._sums = np.zeros((BATCHES, len(self._ranges)))
        for device, slots in zip(self._devices, _warm_ups(queue, discount, seed), strict=True):
            for done in range(0, slots, _STEP):
                watch.checkpoint()
                device.run(min(_STEP, slots - done))

    @property
    def slots(self) -> int:
        return BATCHES * self._steps * _STEP

    def extend(self, steps: int = _FIRST_STEPS // 2) -> "Replications":
        """Extend every run to ``steps`` steps in all."""
        for run, device in enumerate(self._devices):
            for step in range(self._steps, steps):
                done = self.slots + (run * (steps - self._steps) + step - self._steps) * _STEP
                watch.checkpoint(f"Simulating: {done:,} of {BATCHES * steps * _STEP:,} slots")
                self._sums[run] += self._totals(device)
        self._steps = steps
        return self

    def refine(self, precision: float) -> "Replications":
        """Run until the cost's interval is within ``precision`` of its mean, or `_MOST_STEPS`."""
        steps = _FIRST_STEPS
        while True:
            cost = self.extend(steps).rates()["cost"]
            margin, goal = max(cost.high - cost.mean, cost.mean - cost.low), precision * cost.mean
            if margin <= goal or goal <= 0 or steps == _MOST_STEPS:
                return self
            factor = min(margin / goal, _MOST_STEPS) ** 2
            steps = min(int(_RESERVE * steps * min(factor, 8)) + 1, _MOST_STEPS)

    def rates(self) -> Mapping[str, Estimate]:
        lengths, found = np.full(BATCHES, self._steps * _STEP), {}
        unseen = self._unseen_amounts()
        for (name, (low, high)), sums in zip(self._ranges.items(), self._sums.T, strict=True):
            mean = float(sums.sum()) / self.slots
            jumps = (mean - low, unseen.get(name, high) - mean)
            found[name] = batch_means(sums, lengths, CONFIDENCE, jumps=jumps, within=(low, high))
        return found

    def _unseen_amounts(self) -> dict[str, float]:
        """Return how large the age and the cost may be in a rare slot that no run has seen.

        The age has a geometric tail. If 1 slot in N reached an age, about 1 in N^k reaches k times
        that age, so a cap far beyond all that was seen hardly counts.
        """
        age = min(_BEYOND_SEEN * self._oldest, self._queue.max_age)
        share = float(self.slots) ** (1 - min(self._queue.max_age, 1_000 * age) / age)
        return {"age": age, "cost": max(age, share * self._queue.expensive_cost)}

    def _totals(self, device: ThresholdDevice) -> list[float]:
        amounts, slots = device.run(_STEP)
        self._oldest = max(self._oldest, float(amounts["age"].max()))
        totals = {name: amounts[name].sum() for name in self._ranges}
        if pilot := self._pilot:
            controls = pilot.controls.of(slots, amounts["sampling"])
            totals["cost"] -= float(pilot.coefficients @ [control.sum() for control in controls])
        return list(totals.values())
