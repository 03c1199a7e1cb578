"""A random walk through any MDP under a policy.

A chain with several recurrent classes ends in only one, while its long-run rate is the mean over
all. So many walkers go from the start until they are in a class. The slots are then shared equally
among them, and those in one class continue one path, which has time to forget where it began.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Flags, Floats, Ints
from aoilp.chains import LongRun, chain_of
from aoilp.mdp import Policy
from aoilp.simulation import _kernels as kernels
from aoilp.simulation._intervals import BATCHES

_SLOTS_PER_STEP = 1 << 15
_MOST_WALKERS = 1 << 20
# Beyond the slots asked for, a walker may take this many to leave the transient states.
_PATIENCE = 20_000_000
# A state is out of reach of a run if the likeliest way there has a chance below exp(-60).
_LONGEST_DETOUR = 60.0


class Walk:
    """The `Simulator` of any MDP. It counts no metric itself, and gives only the pairs taken.

    Attributes:
        classes: The recurrent class of each of the chain's states, or -1 if it is transient.
    """

    ranges: Mapping[str, tuple[float, float]] = {}

    def __init__(self, policy: Policy, seed: int) -> None:
        self._mdp, self._seed = policy.mdp, seed
        self.chain = chain_of(policy.mdp, policy)
        self.classes: Ints = LongRun(self.chain.matrix).classes
        self.n_classes = int(self.classes.max()) + 1
        self.restart()

    def restart(self) -> None:
        self._random = np.random.default_rng(self._seed)
        self._positions, self._lanes = self._starts(1), np.zeros(1, dtype=np.int32)
        self._clock, self._slots = 0, 1

    def run(self, slots: int) -> tuple[dict[str, Floats], Ints]:
        lanes, pairs = np.zeros(slots, dtype=np.int32), np.empty(slots, dtype=np.int32)
        if len(self._lanes) > 1:
            turns = (self._clock + np.arange(slots)) * (len(self._lanes) / self._slots)
            lanes = self._lanes.take(turns.astype(np.intp), mode="wrap")
        kernels.walk(*self._tables, self._positions, lanes, self._random.random((slots, 2)), pairs)
        self._clock += slots
        return {}, self.chain.pairs[pairs]

    def settle(self, slots: int) -> bool:
        """Prepare a run of ``slots`` within the recurrent classes; say whether any was reached."""
        least = BATCHES if self.n_classes > 1 else 1
        count = min(max(slots // BATCHES**2, 1) * BATCHES, _MOST_WALKERS) if least > 1 else 1
        walkers, is_recurrent, done, spent = self._starts(count), self.classes >= 0, 0, 0
        # Only whole groups count, and a group once begun is finished, or slow walkers would be
        # left out more often than quick ones.
        wanted = least
        while done < wanted:
            if spent > slots + _PATIENCE:
                return False
            watch.checkpoint("Simulating the transient states")
            luck = self._random.random((_SLOTS_PER_STEP >> 3, 2))
            done = kernels.settle(*self._tables, is_recurrent, walkers[:wanted], done, luck)
            spent += len(luck)
            if done == wanted and spent < max(slots, _SLOTS_PER_STEP << 3):
                wanted = min(2 * wanted, count)
        self._lanes = self.classes[walkers[:done]].astype(np.int32)
        self._positions = np.zeros(self.n_classes, dtype=np.int32)
        self._positions[self._lanes] = walkers[:done]
        self._clock, self._slots = 0, slots
        return True

    def exposure(self, is_taken: Flags, by_likelihood: bool) -> Floats:
        """For each of the chain's pairs, return its slots if the run just missed an event there.

        That is 0 in transient states, and a walker's share of the run in a class that none
        reached. It is 1 elsewhere, or ``by_likelihood`` the chance of getting there.
        """
        slots = (self.classes >= 0).astype(float)
        if by_likelihood:
            slots *= self._likelihoods(self.chain.owners[is_taken[self.chain.pairs]])
        is_missed = (self.classes >= 0) & ~np.isin(self.classes, self._lanes)
        slots[is_missed] = self._slots / len(self._lanes)
        return slots[self.chain.owners]

    def _likelihoods(self, visited: Ints) -> Floats:
        """The chance of the likeliest way to each state, from those next to the visited."""
        from scipy.sparse.csgraph import dijkstra

        graph = self.chain.matrix.copy()
        sources = np.union1d(visited, graph[visited].indices)
        with np.errstate(divide="ignore"):
            graph.data = np.maximum(-np.log(graph.data), np.finfo(float).tiny)
        return np.exp(-dijkstra(graph, indices=sources, min_only=True, limit=_LONGEST_DETOUR))

    def _starts(self, count: int) -> Ints:
        possible = np.flatnonzero(self.chain.start)
        chances = self.chain.start[possible]
        return self._random.choice(possible, count, p=chances / chances.sum()).astype(np.int32)

    @cached_property
    def _tables(self) -> tuple[kernels.Table, kernels.Table]:
        chain = self.chain
        by_state = np.argsort(chain.owners, kind="stable")
        first = np.concatenate([[0], np.bincount(chain.owners).cumsum()])
        places = np.empty(self._mdp.n_states, dtype=np.int32)
        places[chain.states] = np.arange(len(chain.states))
        moves = self._mdp.transitions[chain.pairs]
        return (
            _table(first, chain.chances[by_state], by_state),
            _table(moves.indptr, moves.data, places[moves.indices]),
        )


def _table(first: Ints, chances: Floats, outcomes: Ints) -> kernels.Table:
    own = outcomes.astype(np.int32)
    table = (first.astype(np.int32), chances.astype(np.float64), own, own.copy())
    kernels.fill_aliases(table, np.empty(np.diff(first).max(), dtype=np.int32))
    return table
