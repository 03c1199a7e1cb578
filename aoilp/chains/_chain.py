"""The Markov chain that a policy induces on an MDP, on the states that it reaches or on all.

The kernels take a ``policy`` as three arrays. State s has the candidate pairs
``pairs[first[s]:first[s + 1]]``, and ``weights`` has each pair's probability, or is empty if the
policy is deterministic. They take the MDP's ``transitions`` in CSR form.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from aoilp._runtime.arrays import Floats, Ints, Sparse, frozen, unsigned
from aoilp._runtime.compiled import in_place
from aoilp.mdp import MDP, Policy, layout_of

_DETERMINISTIC = frozen(np.empty(0))
_Arrays = tuple[Ints, Ints, Floats]


@dataclass(frozen=True)
class Chain:
    """A chain on n of the MDP's states, listed in the order in which sweeps visit them.

    Attributes:
        states: Shape (n,), the MDP's number for each state.
        matrix: Shape (n, n), the transition probabilities.
        start: Shape (n,), the distribution of the first state.
        pairs: The MDP's pairs that the policy uses in these states.
        owners: The place in ``states`` of each of those pairs.
        probabilities: The probability with which each is used.
        metrics: The MDP's metrics. A distribution must be accurate enough to give their rates.
    """

    states: Ints
    matrix: Sparse
    start: Floats
    pairs: Ints
    owners: Ints
    probabilities: Floats
    metrics: Mapping[str, Floats]

    def expected(self, per_pair: Floats) -> Floats:
        """Return each state's mean of an amount given for all the MDP's pairs."""
        amounts = per_pair[self.pairs]
        if len(self.pairs) == len(self.states):
            return amounts
        return np.bincount(self.owners, amounts * self.probabilities).astype(np.float64, copy=False)

    def absolute_amounts(self) -> Iterator[Floats]:
        """Yield, for each metric, the expected absolute amount in each state."""
        for amounts in self.metrics.values():
            sizes = np.abs(amounts[self.pairs]) * self.probabilities
            yield np.bincount(self.owners, sizes).astype(np.float64, copy=False)

    def spread(self, per_state: Floats, size: int) -> Floats:
        """Return amounts by the MDP's numbering, with 0 for the states left out."""
        full = np.zeros(size)
        full[self.states] = per_state
        return full


@dataclass(frozen=True, eq=False)
class Region:
    """The states where ``is_inside`` is 1. Transitions out of them are redirected to ``anchor``."""

    is_inside: Ints
    anchor: int


def chain_of(mdp: MDP, policy: Policy | Ints, everywhere: bool = False) -> Chain:
    """Return the chain of a policy, or of an array with the pair chosen in each state."""
    chain = chain_within(mdp, policy, mdp.n_states, everywhere)
    assert chain is not None
    return chain


def chain_within(
    mdp: MDP, policy: Policy | Ints, most_states: int, everywhere: bool = False
) -> Chain | None:
    """Return the chain as `chain_of` does, or None if it has more than ``most_states`` states."""
    layout = layout_of(mdp)
    seeds = layout.numbers if everywhere else layout.start_states
    if isinstance(policy, Policy):
        arrays = layout.first, layout.pairs, policy.probabilities
    else:
        arrays = layout.unit_offsets, unsigned(policy), _DETERMINISTIC
    marks, found = np.zeros(mdp.n_states, np.uint8), np.empty(mdp.n_states + 1, np.uint32)
    counts = _reach(arrays, layout.kernel_arrays[2:], seeds, most_states, marks, found)
    if counts[0] > most_states:
        return None
    # ``found`` is no longer needed, so its memory is reused for the places.
    return _assemble_chain(mdp, arrays, marks, found, counts)


def chain_in(mdp: MDP, choice: Ints, region: Region) -> Chain:
    """Return the chain of the chosen pairs within a region."""
    indptr, used = mdp.transitions.indptr, choice[region.is_inside.view(bool)]
    counts = len(used), len(used), int((indptr[used + 1] - indptr[used]).sum())
    policy = layout_of(mdp).unit_offsets, unsigned(choice), _DETERMINISTIC
    places = np.empty(mdp.n_states, np.uint32)
    return _assemble_chain(mdp, policy, region.is_inside, places, counts, region.anchor)


def _assemble_chain(
    mdp: MDP,
    policy: _Arrays,
    marks: Ints,
    places: Ints,
    counts: tuple[int, int, int],
    anchor: int | None = None,
) -> Chain:
    (size, n_pairs, n_entries), layout, weights = counts, layout_of(mdp), policy[2]
    states, rows = np.empty(size, np.int32), np.zeros(size + 1, np.int32)
    used, owners = np.empty(n_pairs, np.int32), np.empty(n_pairs, np.int32)
    columns, values = np.empty(n_entries, np.int32), np.empty(n_entries)
    _number(layout.order, marks, places, states)
    start = mdp.start[states]
    if anchor is not None:
        places[marks == 0] = places[anchor]
        start[places[anchor]] += max(1 - start.sum(), 0.0)
    transitions = layout.kernel_arrays[2:]
    _copy_rows(policy, transitions, states, places, (rows, columns, values), used, owners)
    matrix = sparse.csr_array((values, columns, rows), shape=(size, size))
    if n_pairs > size:
        matrix.sum_duplicates()
    probabilities = weights[used] if len(weights) else np.ones(size)
    return Chain(states, matrix, start, used, owners, probabilities, layout.metrics)


@in_place
def _reach(
    policy: _Arrays, transitions: _Arrays, seeds: Ints, most_states: int, marks: Ints, found: Ints
) -> tuple[int, int, int]:
    """Search breadth first; return the numbers of states, pairs and transitions reached.

    The search starts from ``seeds``, and stops once it exceeds ``most_states`` states. It sets
    ``marks`` to 1 for each state that it reaches, and uses ``found`` as its queue.
    """
    (first, pairs, weights), (indptr, indices, _) = policy, transitions
    count = n_pairs = n_entries = done = fetched = 0
    for state in seeds:
        found[count] = state
        count += 1 - marks[state]
        marks[state] = 1
    while done < count <= most_states:
        if done == fetched:
            # Prefetch: with no branch between these reads, their cache misses overlap.
            fetched, touched = min(count, done + 128), 0
            for ahead in range(done, fetched):
                touched += marks[indices[indptr[pairs[first[found[ahead]]]]]]
            found[count] = touched  # an unused entry; without it, the loop is optimised away
        state = found[done]
        done += 1
        for at in range(first[state], first[state + 1]):
            pair = pairs[at]
            if len(weights) and weights[pair] == 0:
                continue
            n_pairs += 1
            n_entries += np.int64(indptr[pair + 1] - indptr[pair]).item()
            if count == len(marks):
                continue
            for entry in range(indptr[pair], indptr[pair + 1]):
                found[count] = successor = indices[entry]
                count += 1 - marks[successor]
                marks[successor] = 1
    return count, n_pairs, n_entries


@in_place
def _number(order: Ints, marks: Ints, places: Ints, states: Ints) -> None:
    """List the marked states in ``order``, and note each one's place in the list."""
    count = 0
    for state in order:
        if marks[state]:
            places[state], states[count] = count, state
            count += 1


@in_place
def _copy_rows(
    policy: _Arrays,
    transitions: _Arrays,
    states: Ints,
    places: Ints,
    matrix: _Arrays,
    used: Ints,
    owners: Ints,
) -> None:
    """Write the chain's matrix, with one row for each of ``states``.

    ``places`` maps the MDP's state numbers to the chain's. The outputs are the ``matrix`` in CSR
    form, and ``used`` and ``owners``, which become `Chain.pairs` and `Chain.owners`.
    """
    (first, pairs, weights), (indptr, indices, data) = policy, transitions
    rows, columns, values = matrix
    n_pairs = n_entries = 0
    for place in range(len(states)):
        state = states[place]
        for at in range(first[state], first[state + 1]):
            pair = pairs[at]
            weight = weights[pair] if len(weights) else 1.0
            if weight == 0:
                continue
            used[n_pairs], owners[n_pairs] = pair, place
            n_pairs += 1
            for entry in range(indptr[pair], indptr[pair + 1]):
                columns[n_entries], values[n_entries] = places[indices[entry]], weight * data[entry]
                n_entries += 1
        rows[place + 1] = n_entries
