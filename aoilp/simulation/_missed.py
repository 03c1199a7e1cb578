"""How much one event that a run missed could have added to a total.

Batches show no spread for an event too rare to be seen. The chain shows what such an event could
be: a large amount, for as long as it lasts, or a recurrent class that no walker reached.
"""

from functools import cached_property

import numpy as np

from aoilp._runtime.arrays import Floats, Ints
from aoilp.simulation._walk import Walk

# An amount this many times as far from the mean as any seen counts by how likely it is.
_FAR = 2.0
# A state is out of reach of a run if the likeliest way there has a chance below exp(-60).
_LONGEST_DETOUR = 60.0
# The batches show for themselves how long an event lasts that fills more of the slots than these.
_RARE_SHARE, _RARE_SLOTS = 0.02, 2000
_LONGEST_BURST = 50


class MissedEvents:
    """``visits`` counts the slots of each of the chain's pairs, and ``excess`` is, for each, its
    amount less the mean."""

    def __init__(self, walk: Walk, visits: Ints) -> None:
        self._chain, self._visits = walk.chain, visits
        classes = walk.classes[walk.chain.owners]
        self._is_reached = np.isin(classes, walk.classes_reached)
        self._is_missed = (classes >= 0) & ~self._is_reached
        self._slots_of_a_walker = walk.slots_of_a_walker

    def greatest(self, excess: Floats, in_one_slot: float | None = None) -> float:
        """Return the most that an event could add. A simulator may know the most in one slot."""
        possible, seen = excess * self._is_reached, excess[self._visits > 0]
        # The greatest amount may lie at a cap that no run would ever reach.
        if (
            in_one_slot is None
            and len(np.unique(seen)) > 1
            and possible.max() > _FAR * abs(seen).max()
        ):
            possible *= self._likelihoods
        size = float(possible.max()) if in_one_slot is None else in_one_slot
        of_a_class = self._slots_of_a_walker * excess[self._is_missed].max(initial=0.0)
        return max(size * self._duration(possible), float(of_a_class))

    def _duration(self, possible: Floats) -> float:
        """Return the length of the burst that a typical slot of large amounts belongs to."""
        is_large = possible > possible.max() / 2
        most = min(_RARE_SHARE * self._visits.sum(), _RARE_SLOTS)
        if not is_large.any() or self._visits[is_large].sum() > most:
            return 1.0
        states = np.unique(self._chain.owners[is_large])
        staying, slots = self._chain.matrix[states][:, states], np.ones(len(states))
        for _ in range(_LONGEST_BURST):
            slots = 1 + staying @ slots
        return float(2 * slots.max() - 1)  # as for a geometric length

    @cached_property
    def _likelihoods(self) -> Floats:
        """For each pair, the chance of the likeliest way there from next to a visited state."""
        from scipy.sparse.csgraph import dijkstra

        graph, visited = self._chain.matrix.copy(), self._chain.owners[self._visits > 0]
        sources = np.union1d(visited, graph[visited].indices)
        with np.errstate(divide="ignore"):
            graph.data = np.maximum(-np.log(graph.data), np.finfo(float).tiny)
        distances = dijkstra(graph, indices=sources, min_only=True, limit=_LONGEST_DETOUR)
        return np.exp(-distances)[self._chain.owners]
