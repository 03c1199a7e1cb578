"""The long run of any finite chain, periodic or not, by its decomposition into recurrent classes.

Each class has its own stationary distribution, and is weighted by its absorption probability. The
gain and the bias solve the multichain evaluation equations (Puterman, "Markov Decision Processes").

The recurrent classes are the closed strongly connected components.
"""

from functools import cached_property, partial
from typing import Any

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats, Ints, Sparse
from aoilp.chains.equations import _linear as linear

# Classes up to this size are solved in one elimination, since there may be very many of them.
_SMALL = 300
TRANSIENT = -1


class LongRun:
    """The recurrent classes and the transient states of the chain with transition ``matrix``."""

    def __init__(
        self,
        matrix: Sparse,
        classes: Ints | None = None,
        absolute_amounts: linear.AbsoluteAmounts = tuple,
        guess: Floats | None = None,
    ) -> None:
        """``guess`` is an estimate of the stationary distribution."""
        self.matrix, self._stakes, self._guess = matrix, absolute_amounts, guess
        self.classes = classes_by_condensation(matrix) if classes is None else classes
        self.recurrent = np.flatnonzero(self.classes != TRANSIENT)
        self.transient = np.flatnonzero(self.classes == TRANSIENT)
        self.sizes = np.bincount(self.classes[self.recurrent])

    @cached_property
    def stationary(self) -> Floats:
        """Each state's long-run share of time, given that the chain ends in its class."""
        shares = np.zeros(len(self.classes))
        groups = [self.recurrent[self.sizes[self.classes[self.recurrent]] <= _SMALL]]
        groups += [np.flatnonzero(self.classes == c) for c in np.flatnonzero(self.sizes > _SMALL)]
        for group in filter(len, groups):
            numbers = np.unique(self.classes[group], return_inverse=True)[1]
            within = self.matrix if len(group) == len(shares) else self.matrix[group][:, group]
            guess = None if self._guess is None else self._guess[group]
            absolute_amounts = partial(self._stakes_in, group)
            shares[group] = linear.stationary(within, numbers, absolute_amounts, guess)
        return shares

    @cached_property
    def anchors(self) -> Ints:
        """The most visited state of each class."""
        inside = self.recurrent
        return inside[linear.heaviest(self.stationary[inside], self.classes[inside])]

    def transient_visits(self, start: Floats) -> Floats:
        """Return the expected number of visits to each transient state, and 0 for the others."""
        visits = np.zeros(len(start))
        if len(self.transient):
            within = linear.split(self.matrix, self.transient)
            visits[self.transient] = linear.solve_leaky(*within, start[self.transient], True)
        return np.maximum(visits, 0.0)

    def endings(self, start: Floats) -> Floats:
        """Return the probability of ending in each class."""
        if len(self.sizes) == 1:
            return np.ones(1)
        probabilities = self._by_class(start + self.matrix.T @ self.transient_visits(start))
        return probabilities / probabilities.sum()

    def distribution(self, endings: Floats) -> Floats:
        return self.stationary * endings[self.classes]  # transient states have a share of 0

    def spread_in_classes(self, amounts: Floats) -> Floats:
        """Give each recurrent state the mean of its class's amounts."""
        return (self._by_class(amounts) / self.sizes)[self.classes] * (self.classes != TRANSIENT)

    def class_means(self, amounts: Floats) -> Floats:
        return self._by_class(self.stationary * amounts)

    def expected_ending(self, of_class: Floats) -> Floats:
        """Return, for each state, the expected ``of_class`` of the class in which it ends."""
        means = of_class[self.classes]
        if len(self.transient) and np.ptp(of_class) > 0:
            means[self.transient] = 0.0
            reached = (self.matrix @ means)[self.transient]
            within = linear.split(self.matrix, self.transient)
            means[self.transient] = linear.solve_leaky(*within, reached)
        return means

    def values(self, cost: Floats, guess: Floats) -> tuple[Floats, Floats]:
        """Return the gain g and a bias h of each state:  g = P g  and  g + h = cost + P h."""
        gain = self.expected_ending(self.class_means(cost))
        return gain, linear.bias(self.matrix, cost - gain, self.anchors, guess)

    def _stakes_in(self, states: Ints) -> list[Floats]:
        return [sizes[states] for sizes in self._stakes()]

    def _by_class(self, amounts: Floats) -> Floats:
        sums = np.bincount(self.classes[self.recurrent], amounts[self.recurrent])
        return sums.astype(np.float64, copy=False)


def as_graph(matrix: Sparse) -> Any:
    import networkx as nx

    return nx.from_scipy_sparse_array(matrix, create_using=nx.DiGraph, edge_attribute="probability")


def classes_by_networkx(matrix: Sparse) -> Ints:
    """Return each state's recurrent class, numbered from 0, or TRANSIENT."""
    import networkx as nx

    classes = np.full(matrix.shape[0], TRANSIENT)
    for number, members in enumerate(nx.attracting_components(as_graph(matrix))):
        classes[list(members)] = number
    return classes


def classes_by_condensation(matrix: Sparse) -> Ints:
    """Return what `classes_by_networkx` does, far faster, from the strong components in SciPy."""
    from scipy.sparse.csgraph import connected_components

    watch.checkpoint()
    if not matrix.has_canonical_format:  # SciPy's search never ends on duplicate entries
        matrix = matrix.copy()
        matrix.sum_duplicates()
    count, components = connected_components(matrix, connection="strong")
    sources = np.repeat(components, np.diff(matrix.indptr))
    closed = np.ones(count, dtype=bool)
    closed[sources[sources != components[matrix.indices]]] = False
    return np.where(closed, closed.cumsum() - 1, TRANSIENT)[components]


def periods(matrix: Sparse, classes: Ints) -> Ints:
    """Return the period of each recurrent class.

    With depths from a breadth-first search, the period is the greatest common divisor of
    depth[u] + 1 - depth[v] over the edges (u, v) of the class.
    """
    from scipy.sparse.csgraph import dijkstra

    numbers, roots = np.unique(classes, return_index=True)
    depths = dijkstra(matrix, indices=roots[numbers != TRANSIENT], unweighted=True, min_only=True)
    sources = np.repeat(np.arange(len(classes)), np.diff(matrix.indptr))
    inside = classes[sources] != TRANSIENT
    steps = (depths[sources[inside]] + 1 - depths[matrix.indices[inside]]).astype(np.int64)
    result = np.zeros(classes.max() + 1, dtype=np.int64)
    np.gcd.at(result, classes[sources[inside]], steps)
    return result
