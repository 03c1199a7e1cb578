"""How much one event that a run missed could have added to a total.

An event that is too rare to be seen leaves no variance in the batches. The Markov chain shows what
such an event could be: a burst of large amounts, or a recurrent class that no walker reached. This
is a heuristic, not a bound. It discounts a remote amount by the probability of the likeliest path
to it, which Dijkstra's algorithm finds.
"""

from functools import cached_property

import numpy as np

from aoilp._runtime.arrays import Floats, Ints
from aoilp.simulation._walk import Walk

# If some amount is this many times as far from the mean as any that was seen, the amounts are
# weighted by the probability of reaching them.
_FAR = 2.0
# A state counts as unreachable if the likeliest path to it has a probability below exp(-60).
_LONGEST_DISTANCE = 60.0
# An event is rare if it fills at most this share of the slots, and at most this many. For a more
# frequent event, the variance of the batches already reflects how long it lasts.
_RARE_SHARE, _RARE_SLOTS = 0.02, 2000
_LONGEST_BURST = 50


class MissedEvents:
    """The events that one run may have missed.

    Both ``visits`` and the methods' ``excess`` have an entry for each of the chain's pairs: the
    number of slots in which it was taken, and its amount minus the mean.
    """

    def __init__(self, walk: Walk, visits: Ints) -> None:
        self._chain, self._visits = walk.chain, visits
        classes = walk.classes[walk.chain.owners]
        self._is_reached = np.isin(classes, walk.classes_reached)
        self._is_missed = (classes >= 0) & ~self._is_reached
        self._slots_of_a_walker = walk.slots_of_a_walker

    def greatest(self, excess: Floats, in_one_slot: float | None = None) -> float:
        """Return the most that one event could add.

        Args:
            in_one_slot: The largest excess of one slot, if a model's own simulator knows it.
        """
        possible, seen = excess * self._is_reached, excess[self._visits > 0]
        # The greatest amount may lie at a cap that no run would ever reach.
        may_be_far = in_one_slot is None and len(np.unique(seen)) > 1
        if may_be_far and possible.max() > _FAR * abs(seen).max():
            possible *= self._path_probabilities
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
    def _path_probabilities(self) -> Floats:
        """For each pair, the probability of the likeliest path to its state.

        Paths start at the visited states and at their direct successors.
        """
        from scipy.sparse.csgraph import dijkstra

        graph, visited = self._chain.matrix.copy(), self._chain.owners[self._visits > 0]
        sources = np.union1d(visited, graph[visited].indices)
        with np.errstate(divide="ignore"):
            graph.data = np.maximum(-np.log(graph.data), np.finfo(float).tiny)
        distances = dijkstra(graph, indices=sources, min_only=True, limit=_LONGEST_DISTANCE)
        return np.exp(-distances)[self._chain.owners]
