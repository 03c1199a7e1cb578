"""Meeting budgets and floors with virtual queues: the drift-plus-penalty method.

Each constraint has a virtual queue, or *debt*, which grows by what is used beyond the constraint's
level. The queue's length is added to the constraint's price (its Lagrange multiplier). The queue is
then stable if the constraint can be met at all, and a stable queue means that the long-run rate
meets the constraint (Neely, "Stochastic Network Optimization with Application to Communication and
Queueing Systems", 2010).

Here the penalty is not the slot's cost but the score at the relaxed LP's prices, so the queues have
little left to correct. The public name of this rule is ``debts``.
"""

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats
from aoilp._runtime.tolerances import PRICED_GAP, VIRTUAL_QUEUE_MARGIN
from aoilp.chains import Occupation
from aoilp.fleets._dispatch import VirtualQueues
from aoilp.fleets._fleet import Fleet
from aoilp.fleets._relaxation import Relaxation
from aoilp.fleets._stack import Stack
from aoilp.problems import Constraint, Problem
from aoilp.solvers import PolicyIteration, advantages


class VirtualQueueFactory:
    """Makes the `VirtualQueues` of one fleet, for all its constraints except the limits."""

    def __init__(self, fleet: Fleet, stack: Stack, relaxed: Relaxation) -> None:
        count, shared = len(fleet.limits), len(fleet.budgets)
        rows = fleet.rows[:, count:] - count
        arrivals, marginal_uses = [], []
        spreads = np.zeros(len(fleet.all_levels) - count + 1)
        users = np.zeros(len(spreads))
        for number, kind in enumerate(fleet.kinds):
            watch.checkpoint()
            arrivals.append(np.zeros((kind.mdp.n_pairs, rows.shape[1])))
            marginal_uses.append(np.zeros_like(arrivals[-1]))
            visits = Occupation.mixed([(w, c.occupation) for w, c in relaxed.mixtures[number]])
            for column, constraint in enumerate(kind.constraints[count:]):
                arrivals[-1][:, column] = constraint.sign * kind.mdp.metrics[constraint.metric]
                marginal_uses[-1][:, column] = marginal_use = _marginal_use(kind, constraint)
                if spread := _spread(kind, marginal_use, visits):
                    spreads[rows[number, column]] += fleet.counts[number] * spread
                    users[rows[number, column]] += fleet.counts[number]

        # Equal sources share a row of the LP, but each has its own queues.
        owners = np.arange(len(fleet.sources))[:, None] * (np.arange(rows.shape[1]) >= shared)
        keys, places = np.unique(rows[fleet.kind_of] * len(owners) + owners, return_inverse=True)
        own = keys // len(owners)
        sharing = np.bincount(own)[own]
        scales = np.append(fleet.all_scales[count:], 1.0)[own] / sharing
        levels = np.append(fleet.all_levels[count:], 0.0)[own] / sharing
        self.first_targets = levels - VIRTUAL_QUEUE_MARGIN * scales
        # With a gain of 1, a backlog of a constraint's level times `Fleet.rounds` changes a typical
        # score by the mean cost of one source.
        size = (relaxed.size or 1.0) / len(fleet.sources)
        typical = np.divide(spreads, users, out=np.full(len(users), np.inf), where=users > 0)[own]
        self._slopes = size / (scales * fleet.rounds * typical)
        self._prices = np.append(relaxed.prices[count:], 0.0)[own]
        self._places = places.reshape(owners.shape).astype(np.int64)
        self._arrivals = stack.of_pairs(arrivals)
        self._marginal_uses = stack.of_pairs(marginal_uses)

    def queues(self, gain: float, first: Floats, targets: Floats) -> VirtualQueues:
        """``gain`` scales the step sizes, and ``first`` holds the extra prices at the start."""
        return VirtualQueues(
            places=self._places,
            arrivals=self._arrivals,
            marginal_uses=self._marginal_uses,
            targets=targets,
            slopes=gain * self._slopes,
            least=-self._prices,
            first=first,
        )

    def rates(self, fleet: Fleet, source_rates: Floats) -> Floats:
        """Return each queue's arrival rate, given a row of metric rates for each source."""
        columns = np.zeros(fleet.rows[:, len(fleet.limits) :].shape, dtype=int)
        signs = np.zeros(columns.shape)
        for number, kind in enumerate(fleet.kinds):
            for column, constraint in enumerate(kind.constraints[len(fleet.limits) :]):
                columns[number, column] = fleet.metrics.index(constraint.metric)
                signs[number, column] = constraint.sign
        own = signs[fleet.kind_of] * np.take_along_axis(source_rates, columns[fleet.kind_of], 1)
        return np.bincount(self._places.ravel(), own.ravel()).astype(np.float64)


def _marginal_use(kind: Problem, constraint: Constraint) -> Floats:
    """Return each pair's advantage for the constrained metric: its extra use, now and later."""
    mdp = kind.mdp
    amounts, least = constraint.sign * mdp.metrics[constraint.metric], np.full(mdp.n_states, np.inf)
    np.minimum.at(least, mdp.pair_state, amounts)
    if not np.ptp(least):  # the least use is equal in all states, so the future does not matter
        return amounts - least[0]
    solver = PolicyIteration(mdp, kind.discount)
    solver.minimize(amounts, PRICED_GAP)
    excess = advantages(mdp, amounts, kind.discount, solver.values)
    return np.minimum(excess, mdp.n_states * np.ptp(amounts))


def _spread(kind: Problem, marginal_use: Floats, visits: Occupation) -> float:
    """Return the largest marginal use in each state, averaged over the occupation measure."""
    most = np.zeros(kind.mdp.n_states)
    np.maximum.at(most, kind.mdp.pair_state, marginal_use)
    return visits.rate(most[kind.mdp.pair_state]) or float(most.max())
