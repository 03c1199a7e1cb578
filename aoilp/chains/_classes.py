"""The recurrent classes of a chain, and their periods."""

import math
from typing import Any

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Ints, Sparse, csr_parts
from aoilp._runtime.compiled import compiled

TRANSIENT = -1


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
    """Return the same, far faster: the strong components that no transition leaves."""
    from scipy.sparse.csgraph import connected_components

    watch.checkpoint()
    count, components = connected_components(matrix, connection="strong")
    sources = np.repeat(components, np.diff(matrix.indptr))
    closed = np.ones(count, dtype=bool)
    closed[sources[sources != components[matrix.indices]]] = False
    return np.where(closed, closed.cumsum() - 1, TRANSIENT)[components]


def periods(matrix: Sparse, classes: Ints) -> Ints:
    return _periods(*csr_parts(matrix)[:2], classes)


@compiled
def _periods(indptr: Ints, indices: Ints, classes: Ints) -> Ints:
    """The period divides depth[u] + 1 - depth[v] for each edge (u, v) of a search, and no more."""
    result = np.zeros(classes.max() + 1, dtype=np.int64)
    depth, found = np.full(len(classes), -1), np.empty(len(classes), dtype=np.int64)
    for root in range(len(classes)):
        if classes[root] == TRANSIENT or result[classes[root]]:
            continue
        depth[root], found[0] = 0, root
        done, count, period = 0, 1, 0
        while done < count and period != 1:
            state = found[done]
            done += 1
            for successor in indices[indptr[state] : indptr[state + 1]]:
                if depth[successor] < 0:
                    depth[successor], found[count] = depth[state] + 1, successor
                    count += 1
                period = math.gcd(period, depth[state] + 1 - depth[successor])
        result[classes[root]] = period
    return result
