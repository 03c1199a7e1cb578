"""Simulating the shared queue, with confidence intervals from batch means."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from aoilp._runtime import checks, watch
from aoilp._runtime.arrays import Floats, Ints, frozen
from aoilp._runtime.text import counted
from aoilp.errors import InvalidInput
from aoilp.mdp import MDP, Policy, policy_for
from aoilp.shared_queue import Device, SharedQueue

_BATCHES = 32
_SLOTS_PER_STEP = 1 << 16


@dataclass(frozen=True)
class Estimate:
    """A long-run rate, and the ends of its confidence interval."""

    mean: float
    low: float
    high: float


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """One run of the simulator.

    Attributes:
        estimates: The long-run rate of each of the model's metrics.
        trace: Each metric's amount in each of the first slots.
    """

    slots: int
    seed: int
    confidence: float
    estimates: Mapping[str, Estimate]
    trace: Mapping[str, Floats]

    def __repr__(self) -> str:
        lines = [f"Simulation: {counted(self.slots, 'slot')}, {100 * self.confidence:g}% intervals"]
        lines += [
            f"  {k}: {e.mean:.6g} ({e.low:.6g} to {e.high:.6g})" for k, e in self.estimates.items()
        ]
        return "\n".join(lines)


def simulate(
    mdp: MDP,
    policy: Policy,
    slots: int = 1_000_000,
    *,
    seed: int = 0,
    confidence: float = 0.95,
    trace_slots: int = 120,
    time_limit: float | None = None,
) -> Simulation:
    """Run ``policy`` packet by packet on the `SharedQueue` that built ``mdp``.

    A warm-up of 1/32 of ``slots`` comes first and is not counted. The trace begins at the start.
    """
    from scipy.special import stdtrit

    if type(getattr(mdp, "model", None)) is not SharedQueue:
        raise InvalidInput("only the shared queue can be simulated; for other models use evaluate")
    slots, seed = checks.whole("slots", slots, least=_BATCHES), checks.whole("seed", seed, least=0)
    confidence = checks.fraction("confidence", confidence)
    trace_slots = checks.whole("trace_slots", trace_slots)
    with watch.limited(time_limit):
        device = Device(mdp.model, policy_for(mdp, policy), seed)
        trace = device.run(min(trace_slots, slots))
        device.restart()
        lengths = np.diff(np.arange(-1, _BATCHES + 1) * slots // _BATCHES)
        sums = _batch_sums(device, lengths)[1:]

    means = sums.sum(axis=0) / slots
    spread = (sums / lengths[1:, None]).std(axis=0, ddof=1) / math.sqrt(_BATCHES)
    # Batches show no spread for an event too rare to be seen, so allow for a few that were missed.
    unseen = -math.log((1 - confidence) / 2) * _greatest_amounts(mdp.model, list(trace)) / slots
    margins = np.maximum(stdtrit(_BATCHES - 1, (1 + confidence) / 2) * spread, unseen)
    estimates = {
        name: Estimate(mean, max(mean - margin, 0.0), mean + margin)
        for name, mean, margin in zip(trace, means.tolist(), margins.tolist(), strict=True)
    }
    return Simulation(slots, seed, confidence, estimates, {k: frozen(v) for k, v in trace.items()})


def _batch_sums(device: Device, lengths: Ints) -> Floats:
    sums = []
    for batch, length in enumerate(lengths.tolist()):
        parts = []
        for done in range(0, length, _SLOTS_PER_STEP):
            watch.checkpoint(f"Simulating: {(batch + done / length) / len(lengths):.0%}")
            amounts = device.run(min(_SLOTS_PER_STEP, length - done))
            parts.append([column.sum() for column in amounts.values()])
        sums.append(np.sum(parts, axis=0))
    return np.array(sums)


def _greatest_amounts(model: SharedQueue, names: list[str]) -> Floats:
    above_one = {"cost": max(model.expensive_cost, model.max_age), "age": model.max_age}
    return np.array([above_one.get(name, 1.0) for name in names])
