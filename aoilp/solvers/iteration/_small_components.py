"""Multichain policy iteration on many small end components in one batch.

See Puterman, "Markov Decision Processes". Solving each component separately would cost about a
millisecond. Each gets a proven bound from its own residuals, and the caller solves a component
again separately if that bound is not tight enough.
"""

from dataclasses import dataclass

import numpy as np

from aoilp._runtime.arrays import Floats, Ints
from aoilp._runtime.tolerances import EPSILON, PLATEAU, SPLIT_VALUES
from aoilp.chains import values_of, within_states
from aoilp.mdp import MDP
from aoilp.solvers.iteration._bellman import BellmanOperator, Iterate
from aoilp.solvers.iteration._residuals import best_pairs, reduced_costs

_MOST_ROUNDS = 30


@dataclass(frozen=True)
class BatchSolution:
    """The pairs chosen, and for each component their worst gain and a lower bound on any gain."""

    chosen: Ints
    gains: Floats
    lower: Floats


def solve_in_batch(mdp: MDP, pairs: Ints, components: Ints, cost: Floats) -> BatchSolution:
    """``components`` is the component of each of the ``pairs``, in rising order from 0."""
    part, own = within_states(mdp, pairs), cost[pairs]
    starts = np.flatnonzero(np.diff(components, prepend=-1))
    at, bellman = Iterate.blank(part, 1.0), BellmanOperator(part)
    at.choice[:] = best_pairs(part, own)
    for _ in range(_MOST_ROUNDS):
        values, evaluated = values_of(part, at.choice, own, 1.0), at.choice.copy()
        gains = values.totals(1.0)
        least = np.minimum.reduceat(gains[part.pair_state], starts)
        # A class that is worse than its component's best gets huge values, which lead away from it.
        worse = gains - least[components[at.choice]]
        biases = values.relative + SPLIT_VALUES * worse * (worse > PLATEAU * np.abs(gains))
        excess = own - least[components]
        excess -= EPSILON * np.abs(excess)
        at.relative = biases.copy()
        if not bellman.sweep(at, excess, 0.0, keep=True).switches:
            break
    at.relative = biases
    residuals = np.minimum.reduceat(reduced_costs(at, excess)[0], starts)
    lower = least + residuals - EPSILON * (np.abs(least) + np.abs(residuals))
    worst = np.maximum.reduceat(gains[part.pair_state], starts)
    return BatchSolution(pairs[evaluated], worst, np.where(np.isnan(lower), -np.inf, lower))
