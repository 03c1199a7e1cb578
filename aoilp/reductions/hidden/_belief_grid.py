"""Grid-based approximation of a POMDP: a finite MDP on beliefs that gives a lower bound.

Each successor of a grid belief is interpolated, that is, written as a mixture of grid beliefs with
the same observation. In the resulting MDP, the controller is told which component of the mixture
applies. More information cannot raise the cost, under either criterion and under any constraints,
so the optimum of this MDP is a lower bound (Lovejoy, "Computationally feasible bounds for partially
observed Markov decision processes", 1991; Yu and Bertsekas, "Discretized approximations for POMDP
with average cost", 2004).

Lovejoy's grid is regular and fixed. This one grows where the current policy goes.
"""

from itertools import pairwise

import numpy as np
from scipy import sparse

from aoilp._runtime.arrays import Floats, Ints, Sparse, ranges
from aoilp.mdp import MDP, Observations, Parts, layout_of, origin_of, pairs_by_action
from aoilp.reductions.hidden._beliefs import BeliefMDP, Beliefs
from aoilp.reductions.hidden._interpolation import interpolated

# The successors of new beliefs are added for up to this many slots before the next solve.
_DEPTH = 12
# Beliefs that agree to this many bits count as one grid point.
_BITS = 36
# Finding the nearest beliefs may take this many multiplications, which is about half a second.
_MOST_PRODUCTS = 1e8


class BeliefGrid:
    """The grid of beliefs. Belief s, for each true state s, is certain of that state.

    A *branch* is a belief and an action (a pair), together with the observation that follows. It
    leads to one posterior belief.

    Attributes:
        beliefs: A row for each grid belief, with a column for each true state.
        values: Each belief's value at the last solve, or an estimate of it.
    """

    def __init__(self, truth: MDP, negligible: float) -> None:
        """A grid belief leaves out the states whose probability is at most ``negligible``."""
        self._truth, self._negligible, size = truth, negligible, truth.n_states
        self._observations: Observations = origin_of(truth).observations
        self._ranked, self._first = pairs_by_action(truth), layout_of(truth).first.astype(np.int64)
        self._numbers: dict[bytes, int] = {}
        self.beliefs, self.values = sparse.csr_array((0, size)), np.zeros(0)
        self._observation, self._pair_belief, self._pair_action = (
            np.zeros(0, dtype=int) for _ in range(3)
        )
        self._amounts = {name: np.zeros(0) for name in truth.metrics}
        # For each branch: its pair, the grid index of its posterior (-1 if that is not on the
        # grid), its probability, the posterior, and the posterior's interpolation weights.
        self._pair, self._grid_index, self._probability = (
            self._observation,
            self._observation,
            np.zeros(0),
        )
        self._posteriors, self._weights = self.beliefs, sparse.csr_array((0, 0))

        self._append(sparse.eye_array(size, format="csr"), np.zeros(size))
        _, self._start_probabilities, starts = self._by_observation(
            sparse.csr_array(truth.start[None])
        )
        self._starts = self._find_or_add(starts, np.zeros(starts.shape[0]), trims=False)
        self._interpolate(np.arange(len(self._pair)))

    @property
    def added(self) -> int:
        """The number of beliefs beyond those that are certain of one state."""
        return len(self.values) - self._truth.n_states

    @property
    def comparisons(self) -> int:
        """The work of `reinterpolate`: pairs of a branch and a belief with the same observation."""
        return int(np.bincount(self._observation)[self._observation_of(self._posteriors)].sum())

    def mdp(self) -> BeliefMDP:
        count, beliefs = (
            len(self.values),
            Beliefs(self._truth, self.beliefs, self._observations.examples),
        )
        parts = Parts(
            states=beliefs,
            actions=self._truth.actions,
            pair_state=self._pair_belief.astype(np.int32),
            pair_action=self._pair_action.astype(self._truth.pair_action.dtype),
            transitions=self._transitions(self._weights),
            metrics=dict(self._amounts),
            start=np.bincount(self._starts, self._start_probabilities, count).astype(np.float64),
            origin=beliefs.origin,
        )
        return BeliefMDP(parts)

    def nearest_belief_transitions(self) -> Sparse | None:
        """Return transitions that round each posterior to a grid belief, or None if too slow."""
        size, own = self._truth.n_states, self._posteriors
        if (
            np.bincount(own.indices, minlength=size) @ np.bincount(self.beliefs.indices)
            > _MOST_PRODUCTS
        ):
            return None
        overlaps = sparse.csr_array(own @ self.beliefs.T)
        distances = (self.beliefs * self.beliefs).sum(axis=1)[overlaps.indices] - 2 * overlaps.data
        least = np.minimum.reduceat(distances, overlaps.indptr[:-1])
        ties = np.flatnonzero(distances == np.repeat(least, np.diff(overlaps.indptr)))
        nearest = overlaps.indices[ties[np.searchsorted(ties, overlaps.indptr[:-1])]]
        return self._transitions(sparse.eye_array(len(self.values), format="csr")[nearest])

    def most_visited(self, visits: Floats) -> Ints:
        """Return the most visited belief of each observation."""
        ranked = np.lexsort(
            (-np.pad(visits, (0, len(self._observation) - len(visits))), self._observation)
        )
        return ranked[np.flatnonzero(np.diff(self._observation[ranked], prepend=-1))]

    def reinterpolate(self, values: Floats) -> None:
        """Interpolate each posterior again, since the best weights depend on the values."""
        self.values = values
        self._interpolate(np.flatnonzero(self._grid_index < 0))

    def refine(self, occupation: Floats, policy: Floats, count: int) -> int:
        """Add up to about ``count`` posteriors to the grid, and return how many were added.

        It takes those whose interpolation reveals most, weighted by how often they occur.
        ``occupation`` and ``policy`` have an entry for each pair. A new belief is assumed to act
        like the components of its mixture, so that its successors can be added too.
        """
        before, flows = self.added, occupation[self._pair] * self._probability
        branches, least = np.flatnonzero((flows > 0) & (self._grid_index < 0)), None
        for _ in range(_DEPTH):
            information = flows[branches] * self._information(branches)
            ranked = np.argsort(-information, kind="stable")[: count // 2]
            least = information[ranked].min(initial=np.inf) if least is None else least
            branches = branches[ranked[(information[ranked] >= least) & (information[ranked] > 0)]]
            if not len(branches) or self.added - before >= count:
                break
            beliefs, pairs, first = len(self.values), len(policy), len(self._pair)
            weights = self._weights[branches]
            numbers = self._find_or_add(
                self._posteriors[branches], weights @ self.values, trims=True
            )
            self._grid_index[branches] = numbers
            self._interpolate(np.append(branches, np.arange(first, len(self._pair))))

            acting = sparse.csr_array(
                (policy, (self._pair_belief[:pairs], self._pair_action[:pairs])),
                shape=(beliefs, len(self._truth.actions)),
            )
            inflow = sparse.csr_array(
                (flows[branches], (numbers, np.arange(len(numbers)))),
                shape=(len(self.values), len(numbers)),
            )
            new = self._pair_belief[pairs:], self._pair_action[pairs:]
            uses = (inflow @ weights @ acting)[beliefs:].toarray()[new[0] - beliefs, new[1]]
            policy = np.append(policy, uses / np.bincount(new[0], uses)[new[0]])
            flows = np.append(flows, uses[self._pair[first:] - pairs] * self._probability[first:])
            branches = first + np.flatnonzero((flows[first:] > 0) & (self._grid_index[first:] < 0))
        return self.added - before

    def _transitions(self, weights: Sparse) -> Sparse:
        """Return the transition matrix, given each branch's weights on the grid beliefs."""
        transitions = (
            sparse.csr_array((self._probability, (self._pair, np.arange(len(self._pair)))))
            @ weights
        )
        transitions = sparse.csr_array(
            sparse.diags_array(1 / transitions.sum(axis=1)) @ transitions
        )
        transitions.eliminate_zeros()
        transitions.sort_indices()
        layout = (
            transitions.data,
            transitions.indices.astype(np.int32),
            transitions.indptr.astype(np.int32),
        )
        return sparse.csr_array(layout, shape=transitions.shape)

    def _observation_of(self, posteriors: Sparse) -> Ints:
        return self._observations.of_state[posteriors.indices[posteriors.indptr[:-1]]]

    def _information(self, branches: Ints) -> Floats:
        """Return how much each interpolation reveals: the variance of its components."""
        own = self._posteriors[branches]
        squares = self._weights[branches] @ (self.beliefs * self.beliefs).sum(axis=1)
        return np.maximum(squares - (own * own).sum(axis=1), 0.0)

    def _find_or_add(self, beliefs: Sparse, values: Floats, trims: bool) -> Ints:
        """Return the grid indices of some beliefs, and add those that are new."""
        beliefs = self._trimmed(beliefs) if trims else beliefs
        numbers, new = self._find(beliefs), list[int]()
        for row, key in zip(
            np.flatnonzero(numbers < 0).tolist(), _keys(beliefs[numbers < 0]), strict=True
        ):
            if key not in self._numbers:
                self._numbers[key] = len(self.values) + len(new)
                new.append(row)
            numbers[row] = self._numbers[key]
        if new:
            self._append(beliefs[new], values[new])
        return numbers

    def _find(self, beliefs: Sparse) -> Ints:
        """Return the grid index of each belief, or -1 if it is not on the grid."""
        numbers = beliefs.indices[beliefs.indptr[:-1]].astype(np.int64)
        is_spread = np.diff(beliefs.indptr) > 1
        numbers[is_spread] = [self._numbers.get(key, -1) for key in _keys(beliefs[is_spread])]
        return numbers

    def _trimmed(self, beliefs: Sparse) -> Sparse:
        kept = sparse.csr_array(beliefs * (beliefs > self._negligible))
        kept = sparse.csr_array(sparse.diags_array(1 / kept.sum(axis=1)) @ kept)
        kept.sort_indices()
        return kept

    def _append(self, beliefs: Sparse, values: Floats) -> None:
        """Add beliefs with their pairs and branches. The caller interpolates the new branches."""
        truth, examples = self._truth, beliefs.indices[beliefs.indptr[:-1]]
        owners, places = ranges(self._first[examples], self._first[examples + 1])
        rows, at = ranges(beliefs.indptr[owners], beliefs.indptr[owners + 1])
        ranks = places - self._first[examples[owners]]
        true_pairs = self._ranked[self._first[beliefs.indices[at]] + ranks[rows]]
        taking = sparse.csr_array(
            (beliefs.data[at], (rows, true_pairs)), shape=(len(owners), truth.n_pairs)
        )
        pairs, probabilities, posteriors = self._by_observation(taking @ truth.transitions)

        self._pair = np.append(self._pair, len(self._pair_belief) + pairs)
        self._probability = np.append(self._probability, probabilities)
        self._grid_index = np.append(self._grid_index, self._find(self._trimmed(posteriors)))
        self._posteriors = sparse.vstack([self._posteriors, posteriors], format="csr")
        self._pair_belief = np.append(self._pair_belief, len(self.values) + owners)
        self._pair_action = np.append(self._pair_action, truth.pair_action[self._ranked[places]])
        self._amounts = {
            k: np.append(self._amounts[k], taking @ v) for k, v in truth.metrics.items()
        }
        self._observation = np.append(self._observation, self._observations.of_state[examples])
        self.beliefs = sparse.vstack([self.beliefs, beliefs], format="csr")
        self.values = np.append(self.values, values)

    def _by_observation(self, outcomes: Sparse) -> tuple[Ints, Floats, Sparse]:
        """Split each row by Bayes' rule. Return each branch's row, probability and posterior."""
        entries, kinds = outcomes.tocoo(), len(self._observations.values)
        entries.eliminate_zeros()
        keys = entries.row.astype(np.int64) * kinds + self._observations.of_state[entries.col]
        keys, branches = np.unique(keys, return_inverse=True)
        probabilities = np.bincount(branches, entries.data).astype(np.float64)
        shape = len(keys), self._truth.n_states
        return (
            keys // kinds,
            probabilities,
            sparse.csr_array(
                (entries.data / probabilities[branches], (branches, entries.col)), shape=shape
            ),
        )

    def _interpolate(self, branches: Ints) -> None:
        """Interpolate the posteriors of some branches. One on the grid uses its own grid point."""
        self._weights.resize((len(self._pair), len(self.values)))
        if not len(branches):
            return
        grid_index, posteriors = self._grid_index[branches], self._posteriors[branches]
        gains = self.values - self.beliefs @ self.values[: self._truth.n_states]
        useful = np.flatnonzero(gains > 0)
        useful = useful[np.lexsort((-gains[useful], self._observation[useful]))]
        observation = self._observation_of(posteriors)
        spans = np.searchsorted(
            self._observation[useful], np.column_stack([observation, observation + 1])
        )
        own = len(useful) + np.arange(len(branches))
        spans[grid_index >= 0] = np.column_stack([own, own + 1])[grid_index >= 0]
        gains[gains <= 0] = 1.0  # only branches whose posterior is on the grid read these
        found = interpolated(posteriors, self.beliefs, gains, np.append(useful, grid_index), spans)
        is_kept = np.ones(len(self._pair))
        is_kept[branches] = 0.0
        placing = sparse.eye_array(len(self._pair), format="csc")[:, branches]
        self._weights = sparse.csr_array(
            sparse.diags_array(is_kept) @ self._weights + placing @ found
        )


def _keys(beliefs: Sparse) -> list[bytes]:
    fractions, exponents = np.frexp(beliefs.data)
    rounded = np.ldexp(np.round(np.ldexp(fractions, _BITS)), exponents - _BITS)
    both, ends = np.column_stack([beliefs.indices, rounded]), beliefs.indptr.tolist()
    return [both[begin:end].tobytes() for begin, end in pairwise(ends)]
