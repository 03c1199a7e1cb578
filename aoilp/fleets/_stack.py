"""The MDPs of all kinds of source as one block-diagonal MDP, with the pairs sorted by state."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import sparse

from aoilp._runtime.arrays import Flags, Floats, Ints
from aoilp.fleets._fleet import Fleet
from aoilp.mdp import layout_of


class Stack:
    """The pairs of state s are numbered from ``first[s]`` up to ``first[s + 1]``.

    Attributes:
        state_offsets: Where each kind's states begin. The last entry is the number of states.
        own_pairs: Each pair's number in its own MDP.
        starts: A row for each kind, with the distribution of its first state.
        uses: A row for each pair, with what it adds to each of the fleet's shared constraints.
    """

    def __init__(self, fleet: Fleet) -> None:
        mdps = [kind.mdp for kind in fleet.kinds]
        self._orders = [layout_of(mdp).pairs.astype(np.intp) for mdp in mdps]
        self.state_offsets = np.cumsum([0, *(mdp.n_states for mdp in mdps)])
        self.own_pairs: Ints = np.concatenate(self._orders)
        self.owners: Ints = self.of_pairs(
            mdp.pair_state + offset for mdp, offset in zip(mdps, self.state_offsets, strict=False)
        ).astype(np.intp)
        self.first: Ints = np.append(0, np.cumsum(np.bincount(self.owners)))
        blocks = [mdp.transitions[order] for mdp, order in zip(mdps, self._orders, strict=True)]
        self.transitions = sparse.csr_array(sparse.block_diag(blocks, format="csr"))
        start = np.concatenate([mdp.start for mdp in mdps])
        self.starts = sparse.csr_array((start, np.arange(len(start)), self.state_offsets.copy()))
        self.starts.eliminate_zeros()
        self.cost = self.of_pairs(kind.cost for kind in fleet.kinds)
        self.uses = self.of_pairs(map(fleet.uses, range(len(mdps))))

    def of_pairs(self, each_kind: Iterable[Floats]) -> Floats:
        """Stack arrays that have a row for each pair of one kind."""
        return np.concatenate([a[order] for a, order in zip(each_kind, self._orders, strict=True)])

    def least(self, per_pair: Floats) -> Floats:
        return np.minimum.reduceat(per_pair, self.first[:-1])

    def best(self, *keys: Floats | Flags) -> Ints:
        """Return in each state the pair with the least first key; later keys break ties."""
        is_best = np.ones(len(self.owners), dtype=bool)
        for key in (*keys, np.arange(len(self.owners))):
            is_best &= key == self.least(np.where(is_best, key, np.inf))[self.owners]
        return np.flatnonzero(is_best)

    def worst_next(self, per_state: Floats) -> Floats:
        """Return for each pair the greatest amount among the states that may follow it."""
        matrix = self.transitions
        return np.maximum.reduceat(per_state[matrix.indices], matrix.indptr[:-1])

    def worst_start(self, per_state: Floats) -> Floats:
        """Return for each kind the greatest amount among the states in which it may start."""
        return np.maximum.reduceat(per_state[self.starts.indices], self.starts.indptr[:-1])

    def alternatives(self) -> Iterator[tuple[Ints, Ints]]:
        """Yield arrays (pairs, others) that match each pair with every other of its state."""
        sizes = np.diff(self.first)[self.owners]
        for step in range(1, int(sizes.max())):
            pairs = np.flatnonzero(sizes > step)
            begin = self.first[self.owners[pairs]]
            yield pairs, begin + (pairs - begin + step) % sizes[pairs]
