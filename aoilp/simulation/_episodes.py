"""Simulates a process that ends, by independent episodes.

This is the regenerative method (Crane and Iglehart, 1975): one chain runs all the episodes, and
restarts after each. The episodes are then dealt out in turn to the batches of `batch_means`.
"""

from collections.abc import Mapping

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, Ints, frozen
from aoilp._runtime.lazy import Lazy
from aoilp.errors import InvalidInput
from aoilp.mdp import unchecked_policy
from aoilp.problems import Episode, Score
from aoilp.reductions import restarting
from aoilp.simulation._intervals import BATCHES, Estimate, batch_means
from aoilp.simulation._missed import MissedEvents
from aoilp.simulation._result import Settings, Simulation
from aoilp.simulation._walk import MOST_EXTRA_SLOTS, Walk

SLOTS_PER_STEP = 1 << 15


def run_episodes(found: Score, episode: Episode, settings: Settings) -> Simulation:
    """Run complete episodes: at least the slots asked for, and at least one for each batch."""
    mdp, (pairs, stops) = found.problem.mdp, episode.ending
    slots, seed, confidence, trace_slots = settings
    probabilities = np.append(found.policy.probabilities[pairs], np.ones(len(stops) + 1))
    repeated = restarting(mdp, found.problem.criterion, episode.ending)
    walk = Walk(unchecked_policy(repeated, probabilities), seed)
    amounts = {
        name: np.pad(episode.weights * each[pairs], (0, len(stops) + 1))
        for name, each in mdp.metrics.items()
    }
    first = walk.run(trace_slots)[1]
    first = pairs[first[: np.append(first >= len(pairs), True).argmax()]]
    walk.restart()
    sums, episodes, visits = _measure(walk, amounts, slots)
    missed = MissedEvents(walk, visits[walk.chain.pairs])

    def estimate(name: str) -> Estimate:
        if endless := episode.afterwards[name]:
            return Estimate(endless, endless, endless)
        own = amounts[name][walk.chain.pairs]
        excess = own - sums[name].sum() / visits.sum()
        jumps = missed.greatest(-excess), missed.greatest(excess)
        within = (0.0 if own.min() >= 0 else -np.inf, 0.0 if own.max() <= 0 else np.inf)
        return batch_means(sums[name], episodes, confidence, jumps=jumps, within=within)

    return Simulation(
        slots=int(visits[: len(pairs)].sum()),
        seed=seed,
        confidence=confidence,
        estimates={name: estimate(name) for name in amounts},
        trace={name: frozen(each[first]) for name, each in mdp.metrics.items()},
        classes=1,
        independent=False,
        settled=True,
        _problem=found.problem,
        _mdp=mdp,
        _pairs=first,
        _cap_notes=found.cap_notes,
        _interval_warning=Lazy.of(None),  # episodes are independent
        episodes=int(episodes.sum()),
    )


def _measure(
    walk: Walk, amounts: Mapping[str, Floats], slots: int
) -> tuple[dict[str, Floats], Ints, Ints]:
    """Return each batch's totals, its number of episodes, and how often each pair was taken.

    The last pair is the one that restarts the process, so it marks the end of an episode.
    """
    sums = {name: np.zeros(BATCHES) for name in amounts}
    visits = np.zeros(len(next(iter(amounts.values()))), dtype=np.int64)
    done, is_over = 0, False
    while not is_over:
        if done > slots + MOST_EXTRA_SLOTS:
            raise InvalidInput(
                f"only {visits[-1]} episodes ended in {done:,} slots, and a confidence interval "
                f"needs {BATCHES} episodes; run more slots"
            )
        watch.checkpoint(f"Simulating: {done:,} of {slots:,} slots")
        pairs = walk.run(SLOTS_PER_STEP)[1]
        ends = pairs == len(visits) - 1
        ended = visits[-1] + ends.cumsum()
        may_stop = ends & (ended >= BATCHES) & (done + (~ends).cumsum() >= slots)
        if is_over := bool(may_stop.any()):
            pairs = pairs[: may_stop.argmax() + 1]
        for name, each in amounts.items():
            sums[name] += np.bincount(ended[: len(pairs)] % BATCHES, each[pairs], BATCHES)
        np.add.at(visits, pairs, 1)
        done += int((~ends).sum())
    return sums, (visits[-1] - np.arange(BATCHES) + BATCHES - 1) // BATCHES, visits
