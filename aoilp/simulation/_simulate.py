"""`simulate`: Monte Carlo simulation of a policy, with intervals by the method of batch means."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, Ints, frozen
from aoilp._runtime.lazy import Lazy
from aoilp.errors import InvalidInput
from aoilp.mdp import MDP, Policy, layout_of, origin_of, underlying, underlying_pairs
from aoilp.models import Simulator
from aoilp.problems import Evaluation, Score
from aoilp.queries import score_with_warning
from aoilp.reductions import pose_for_policy
from aoilp.simulation._episodes import SLOTS_PER_STEP, run_episodes
from aoilp.simulation._intervals import BATCHES, Estimate, batch_means, uncorrelated
from aoilp.simulation._missed import MissedEvents
from aoilp.simulation._mixing import interval_warning
from aoilp.simulation._result import Settings, Simulation
from aoilp.simulation._walk import Walk


def simulate(
    mdp: MDP | Any,
    policy: Policy | Evaluation | Callable[[Any], Any],
    slots: int = 1_000_000,
    *,
    seed: int = 0,
    confidence: float = 0.95,
    trace_slots: int = 120,
    per: str | None = None,
    horizon: int | None = None,
    total: bool = False,
    discount: float | None = None,
    time_limit: float | None = None,
) -> Simulation:
    """Run ``policy``, and estimate the long-run rate of each metric.

    If the model has a simulator of its own, as the shared queue does, that simulator is used.
    Otherwise each slot adds the expected amounts of its state and action. A warm-up of 1/32 of
    ``slots`` comes first and is not counted. The trace begins in the start state, with no warm-up.

    Args:
        mdp: An MDP, or a model. If its rules have no cap, it gets caps as in `evaluate`.
        policy: A `Solution`, a `Policy`, a `Rule`, or a function of the state. A `Solution` also
            supplies its ``per``.
        confidence: The level of the intervals.
        per: Estimate ratios to this metric, in place of rates per slot.
        horizon: Run episodes of this many slots, and estimate the rates over them, discounted if
            ``discount`` is given. A `Solution` supplies both.
        total: Run episodes until nothing more accrues, and estimate the totals.

    >>> import aoilp
    >>> coin = aoilp.MDP.from_matrices([[[0.5, 0.5], [0.5, 0.5]]], {"heads": [0, 1]})
    >>> heads = simulate(coin, aoilp.Policy(coin, [1, 1])).estimates["heads"]
    >>> round(heads.mean, 2), round(heads.high - heads.low, 2)
    (0.5, 0.0)
    """
    settings = Settings.checked(slots, seed, confidence, trace_slots)
    criterion = {"per": per, "horizon": horizon, "total": total, "discount": discount}
    with watch.limited(time_limit):
        found = score_with_warning(
            *pose_for_policy(mdp, policy, "simulate", long_run=True, **criterion)
        )
        return simulated(found, settings)


def simulated(found: Score, settings: Settings) -> Simulation:
    """Run a policy. Its caps are judged exactly, since a run may miss a steep cost at a cap."""
    if episode := found.problem.criterion.episode(found.policy):
        return run_episodes(found, episode, settings)
    policy, mdp, per = found.policy, found.problem.mdp, found.problem.per
    slots, seed, confidence, trace_slots = settings
    walk, make_simulator = Walk(policy, seed), origin_of(mdp).simulator
    # One run of a model's own simulator would show only one of several recurrent classes.
    own = make_simulator(policy, seed) if make_simulator and walk.n_classes == 1 else None
    run = _Run(mdp, own or walk, walk, by_class=per is not None and walk.n_classes > 1)
    trace, pairs = run.step(trace_slots)
    run.simulator.restart()
    settled = own is not None or walk.settle(slots)
    run.measure(slots)
    estimates = {name: run.estimate(name, per, confidence, settled) for name in trace}
    counted = tuple(run.simulator.ranges)
    return Simulation(
        slots=slots,
        seed=seed,
        confidence=confidence,
        estimates=estimates,
        trace={name: frozen(amounts.astype(np.float64)) for name, amounts in trace.items()},
        classes=walk.n_classes,
        independent=own is not None,
        settled=settled,
        _problem=found.problem,
        _mdp=underlying(mdp),  # a controller's trace shows the true states
        _pairs=underlying_pairs(mdp, pairs),
        _cap_notes=found.cap_notes,
        _interval_warning=Lazy(
            interval_warning, policy, estimates, slots, confidence, per, counted
        ),
    )


class _Run:
    """The totals of each batch, and how often each pair was taken.

    With ``by_class``, each recurrent class has totals of its own.
    """

    def __init__(self, mdp: MDP, simulator: Simulator, walk: Walk, by_class: bool) -> None:
        self._class_of: Ints | None = None
        if by_class:
            self._class_of = np.zeros(mdp.n_pairs, dtype=np.int64)
            self._class_of[walk.chain.pairs] = np.maximum(walk.classes[walk.chain.owners], 0)
        self.simulator, self._walk, self._metrics = simulator, walk, layout_of(mdp).metrics
        self._visits = np.zeros(mdp.n_pairs, dtype=np.int64)
        self._sums: dict[str | None, Floats] = {}

    def step(self, slots: int) -> tuple[Mapping[str, Floats], Ints]:
        """Run some slots. Metrics that the simulator does not count are read from the MDP."""
        counted, pairs = self.simulator.run(slots)
        amounts = {
            k: counted[k] if k in counted else v.take(pairs) for k, v in self._metrics.items()
        }
        return amounts, pairs

    def measure(self, slots: int) -> None:
        ends = [batch * slots // BATCHES for batch in range(-1, BATCHES + 1)]
        groups = 1 if self._class_of is None else self._walk.n_classes
        sums = {name: np.zeros((BATCHES + 1, groups)) for name in (*self._metrics, None)}
        for batch in range(BATCHES + 1):
            for done in range(ends[batch], ends[batch + 1], SLOTS_PER_STEP):
                watch.checkpoint(f"Simulating: {done - ends[0]:,} of {slots - ends[0]:,} slots")
                amounts, pairs = self.step(min(SLOTS_PER_STEP, ends[batch + 1] - done))
                np.add.at(self._visits, pairs, 1)
                if self._class_of is None:
                    sums[None][batch] += len(pairs)
                    for name, column in amounts.items():
                        sums[name][batch] += column.sum()
                    continue
                classes = self._class_of[pairs]
                for key, totals in sums.items():
                    totals[batch] += np.bincount(classes, amounts[key] if key else None, groups)
        is_seen = sums[None][1:].any(axis=0)
        self._sums = {name: totals[1:, is_seen] for name, totals in sums.items()}

    def estimate(self, name: str, per: str | None, confidence: float, settled: bool) -> Estimate:
        if not self._sums[per].any(axis=0).all():
            raise InvalidInput(
                f"the run had no {per} at all, or none in one of its recurrent classes, so ratios "
                "to it are undefined; run more slots, or choose a policy under which it has a rate "
                "above 0"
            )
        sums, lengths = _pooled(self._sums[name], self._sums[per], self._sums[None])
        mean, (low, high) = float(sums.sum() / lengths.sum()), self._range(name)
        if per is not None:
            low, high = 0.0 if low >= 0 else -math.inf, 0.0 if high <= 0 else math.inf
        if not settled:
            return Estimate(mean, min(low, mean), max(high, mean))
        jumps = (0.0, 0.0) if name == per else self._jumps(name, per, mean)
        return batch_means(
            *uncorrelated(sums, lengths), confidence, jumps=jumps, within=(low, high)
        )

    def _range(self, name: str) -> tuple[float, float]:
        amounts = self._metrics[name][self._walk.chain.pairs]
        return self.simulator.ranges.get(name, (float(amounts.min()), float(amounts.max())))

    def _jumps(self, name: str, per: str | None, mean: float) -> tuple[float, float]:
        """Return how far below and above the mean an event that the run missed could lie."""
        pairs = self._walk.chain.pairs
        lengths = 1.0 if per is None else self._metrics[per][pairs]
        excess = self._metrics[name][pairs] - mean * lengths
        below = above = None
        if name in self.simulator.ranges:
            low, high = self._range(name)
            expected = [mean] if per is None else [mean * end for end in self._range(per)]
            below, above = max(expected) - low, high - min(expected)
        return self._missed.greatest(-excess, below), self._missed.greatest(excess, above)

    @cached_property
    def _missed(self) -> MissedEvents:
        return MissedEvents(self._walk, self._visits[self._walk.chain.pairs])


def _pooled(sums: Floats, lengths: Floats, slots: Floats) -> tuple[Floats, Floats]:
    """Return totals and lengths by batch, whose ratio is the mean of the classes' ratios.

    Each argument has a column for each class. A class is weighted by its share of the slots, and
    the error of its ratio is linearised by the delta method.
    """
    if sums.shape[1] == 1:
        return sums[:, 0], lengths[:, 0]
    ratios, mean_lengths = sums.sum(0) / lengths.sum(0), lengths.sum(0) / slots.sum(0)
    totals = ratios * slots + (sums - ratios * lengths) / mean_lengths
    return mean_lengths.min() * totals.sum(axis=1), mean_lengths.min() * slots.sum(axis=1)
