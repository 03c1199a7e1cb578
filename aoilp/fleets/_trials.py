"""Estimating a rule's rates by independent replications, with control variates.

Slot t of a run has the weight (1 - discount) discount^t. The weight of all slots after the run's
end is spread over its last three quarters. Under the average criterion that is all the weight, so
the first quarter is a warm-up. Runs differ a little in length, so that a periodic fleet is sampled
in all its phases. They are made longer while the mean of their second quarter differs from that of
their second half. Rules that are given the same seed share common random numbers.

The objective is estimated from  c + discount P h - h + (1 - discount) h0  instead of the cost c.
Here h is the relaxed LP's relative value, and h0 its mean at the start. The added terms are a
control variate (Henderson and Glynn, "Approximating martingales for variance reduction in Markov
process simulation", 2002). They have mean 0 under every schedule, and they remove most of the
variance and of the initial bias. A constraint is *missed* if its whole interval violates it.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.special import stdtrit

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, csr_parts
from aoilp._runtime.tolerances import DEFAULT_GAP, DRIFT_ERRORS, DRIFT_SHARE, LEAST_WEIGHT_LEFT
from aoilp.chains import Occupation
from aoilp.fleets._dispatch import Tally, blank_memory, run_slots
from aoilp.fleets._fleet import Fleet, scale_of
from aoilp.fleets._priorities import RandomizedRule
from aoilp.fleets._stack import Stack
from aoilp.problems import Constraint
from aoilp.simulation import CONFIDENCE, Estimate, batch_means, scaled_estimate

Seed: TypeAlias = tuple[int, int]

_FEWEST_RUNS, _MOST_RUNS = 8, 32
# Work is counted as slots times sources.
_USUAL_WORK, _MOST_WORK, _WORK_PER_STEP = 3e6, 1.5e8, 1 << 18
# The shortest run: in slots, and in multiples of the time to serve every source once.
_LEAST_SLOTS, _LEAST_ROUNDS = 800, 30
FEWEST_SLOTS = 16 * _FEWEST_RUNS


@dataclass(frozen=True)
class SimulatedRates:
    """What a rule achieved, as rates.

    Attributes:
        cost: The objective, as a cost.
        rates: The sum over the sources of each metric.
        source_rates: A row for each source and a column for each metric.
        source_margins: The half-widths of simultaneous confidence intervals for the source rates.
        extra_prices: The mean extra price of each of the rule's virtual queues.
        occupations: For each kind, its sources' occupation measure; empty if not recorded.
        has_settled: False if the runs were still drifting when they ended.
    """

    cost: Estimate
    rates: dict[str, Estimate]
    source_rates: Floats
    source_margins: Floats
    extra_prices: Floats
    occupations: Iterable[Occupation] = ()
    slots: int = 0
    has_settled: bool = True


@dataclass(frozen=True)
class _Visits:
    """The weight of each of the stack's pairs, which is split by kind only when it is read."""

    stack: Stack
    weights: Floats

    def __iter__(self) -> Iterator[Occupation]:
        for begin, end in pairwise(self.stack.first[self.stack.state_offsets].tolist()):
            own = self.weights[begin:end]
            yield Occupation(self.stack.own_pairs[begin:end], own / own.sum()).only(own > 0)


class FleetSimulator:
    def __init__(self, fleet: Fleet, stack: Stack, values: Floats, slots: int | None) -> None:
        """``values`` are relative values for the stack's states; ``slots`` is the user's choice."""
        self._fleet, self._stack, self._may_grow = fleet, stack, slots is None
        discount, kinds = fleet.discount, fleet.kinds
        at_start = np.repeat(stack.starts @ values, np.diff(stack.state_offsets))
        controlled = stack.cost + discount * (stack.transitions @ values)
        controlled -= (values - (1 - discount) * at_start)[stack.owners]
        metrics = [stack.of_pairs(k.mdp.metrics[name] for k in kinds) for name in fleet.metrics]
        self._observed = np.column_stack([kinds[0].sign * controlled, *metrics[1:]])
        begins = stack.first[stack.state_offsets[:-1]]
        self._least = [float(fleet.counts @ np.minimum.reduceat(m, begins)) for m in metrics]
        self._most = [float(fleet.counts @ np.maximum.reduceat(m, begins)) for m in metrics]
        rows = csr_parts(sparse.vstack([stack.transitions, stack.starts], format="csr"))
        self._entries = len(controlled) + fleet.kind_of
        self._moves = (*rows, self._entries)

        self._least_length = max(_LEAST_SLOTS, _LEAST_ROUNDS * fleet.rounds)
        self._horizon = math.inf
        if discount < 1:
            self._horizon = 1 + math.log(LEAST_WEIGHT_LEFT, max(discount, LEAST_WEIGHT_LEFT))
        needed = _FEWEST_RUNS * min(self._least_length, self._horizon)
        size = len(fleet.sources)
        usual = max(_USUAL_WORK / max(size, 3), min(needed, _MOST_WORK / size), FEWEST_SLOTS)
        self._slots = slots or usual

    def trial(self, rule: RandomizedRule, seed: Seed, share: float = 1.0) -> SimulatedRates | None:
        """Return None if the rule exceeded a limit. A ``share`` below 1 makes fewer runs."""
        slots = self._slots
        most_runs = int(np.clip(slots // self._least_length, _FEWEST_RUNS, _MOST_RUNS))
        runs = max(int(share * most_runs), 2)
        while True:
            length = min(slots / most_runs, self._horizon)
            repeats = max(int(slots / most_runs / length), 1)
            found = self._runs(rule, np.random.default_rng(seed), runs, repeats, int(length))
            can_grow = self._may_grow and 4 * slots * len(self._entries) <= _MOST_WORK
            if found is None or found.has_settled or share < 1 or not can_grow:
                return found
            slots *= 4

    def _runs(
        self,
        rule: RandomizedRule,
        random: np.random.Generator,
        runs: int,
        repeats: int,
        length: int,
    ) -> SimulatedRates | None:
        """Each run is ``repeats`` episodes, more than one if the discount makes episodes short."""
        fleet = self._fleet
        sources = np.zeros((len(self._entries), self._observed.shape[1]))
        totals, drifts, slots = np.empty((runs, sources.shape[1])), np.empty(runs), 0
        visits = _Visits(self._stack, np.zeros(len(self._observed)))
        squares, extra_prices = np.zeros_like(sources), np.zeros(len(rule.queues.first))
        for run, stream in enumerate(random.spawn(runs)):
            watch.checkpoint(f"Simulating: {run} of {runs} runs")
            own = length + int(stream.integers(length // 4 + 1))
            weights = (1 - fleet.discount) * fleet.discount ** np.arange(own)
            beyond = fleet.discount**own
            weights[own // 4 :] += beyond / (own - own // 4)
            sums, trace = np.zeros_like(sources), np.empty(repeats * own)
            tally = Tally(self._observed, sums, visits.weights, extra_prices)
            if not self._run(rule, stream, weights / repeats, trace, tally):
                return None
            squares += sums**2
            sources, totals[run], slots = sources + sums, sums.sum(axis=0), slots + len(trace)
            early, late = trace[own // 4 : max(own // 2, 1)], trace[own // 2 : own]
            drifts[run] = beyond * (late.mean() - early.mean())

        rates = [
            batch_means(totals[:, k], np.ones(runs), CONFIDENCE, within=ends)
            for k, ends in enumerate(zip(self._least, self._most, strict=True))
        ]
        size = float(np.abs(sources[:, 0]).sum()) / runs
        drift, spread = abs(float(drifts.mean())), float((drifts / (size or 1.0)).std(ddof=1))
        has_settled = drift <= size * max(DRIFT_ERRORS * spread / math.sqrt(runs), DRIFT_SHARE)
        named = dict(zip(fleet.metrics, rates, strict=True))
        errors = np.sqrt(np.maximum(squares - sources**2 / runs, 0.0) / (runs * (runs - 1)))
        # Bonferroni's correction: with many sources, sampling error alone would flag some.
        margins = errors * stdtrit(runs - 1, 1 - (1 - CONFIDENCE) / (2 * len(sources)))
        cost, each = scaled_estimate(rates[0], fleet.kinds[0].sign), sources / runs
        extra_prices /= runs
        return SimulatedRates(cost, named, each, margins, extra_prices, visits, slots, has_settled)

    def _run(
        self,
        rule: RandomizedRule,
        random: np.random.Generator,
        weights: Floats,
        trace: Floats,
        tally: Tally,
    ) -> bool:
        size = len(self._entries)
        chosen = np.zeros(size, dtype=np.int64)
        memory = blank_memory(rule.tables, rule.queues, size)
        step = max(_WORK_PER_STEP // size, 1)
        # The rule has its own stream, so all rules' transitions use common random numbers.
        rule_stream = random.spawn(1)[0]
        for begin in range(0, len(trace), step):
            watch.checkpoint()
            slots = np.arange(begin, min(begin + step, len(trace))) % len(weights)
            draws = random.random((len(slots), size)), rule.draw(rule_stream, len(slots), size)
            given = rule.tables, rule.queues, memory, self._moves, draws
            if not run_slots(*given, slots == 0, weights[slots], chosen, tally, trace[begin:]):
                return False
        return True


def missed_budgets(fleet: Fleet, trial: SimulatedRates) -> list[Constraint]:
    """Return the shared budgets and floors that the whole confidence interval violates."""
    missed = []
    for constraint, scale in zip(fleet.budgets, fleet.scales[len(fleet.limits) :], strict=True):
        rate = trial.rates[constraint.metric]
        best = rate.low if constraint.sign > 0 else rate.high
        if constraint.sign * (best - constraint.level) > DEFAULT_GAP * scale:
            missed.append(constraint)
    return missed


def missed_own_constraints(
    fleet: Fleet, trial: SimulatedRates, allowance: float = 1.0
) -> Iterator[tuple[int, Constraint, float]]:
    """Yield (source, constraint, relative excess) for each violated per-source constraint.

    A rate may exceed its level by ``allowance`` times the half-width of its confidence interval.
    With a negative ``allowance``, it must stay that far inside the level.
    """
    members = np.split(np.argsort(fleet.kind_of, kind="stable"), fleet.counts.cumsum().astype(int))
    for kind, _, constraint in fleet.each_own_constraint():
        cells = members[kind], fleet.metrics.index(constraint.metric)
        scale = scale_of(constraint, [fleet.kinds[kind].mdp])
        over = constraint.sign * (trial.source_rates[cells] - constraint.level)
        excess = (over - allowance * trial.source_margins[cells]) / scale
        for place in np.flatnonzero(excess > DEFAULT_GAP).tolist():
            yield int(members[kind][place]), constraint, float(excess[place])


def missed_metrics(fleet: Fleet, trial: SimulatedRates) -> tuple[str, ...]:
    missed = missed_budgets(fleet, trial)
    missed += [constraint for _, constraint, _ in missed_own_constraints(fleet, trial)]
    return tuple(dict.fromkeys(constraint.metric for constraint in missed))
