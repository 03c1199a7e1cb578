"""Evaluating a finite-state controller: the product Markov chain of (true state, belief).

Only the reachable part of the product is built, by breadth-first search.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from aoilp._runtime import memory, watch
from aoilp._runtime.arrays import Floats, Ints, Sparse, ranges
from aoilp.errors import InvalidInput
from aoilp.mdp import (
    MDP,
    Columns,
    CompactStates,
    Origin,
    Parts,
    Policy,
    label,
    layout_of,
    origin_of,
)
from aoilp.reductions.hidden._beliefs import Beliefs, beliefs_of

_BYTES_PER_TRANSITION = 120


class LoopState(NamedTuple):
    state: Any
    belief: int


class LoopStates(CompactStates):
    """The states (true state, belief). Each pair combines a true pair and a pair of a belief."""

    def __init__(
        self, base: MDP, states: Ints, beliefs: Ints, true_pairs: Ints, belief_pairs: Ints
    ) -> None:
        super().__init__(len(states))
        self.base, self.true_states, self.beliefs = base, states, beliefs
        self.true_pairs, self.belief_pairs = true_pairs, belief_pairs

    def at(self, numbers: Ints) -> list[Any]:
        states = self.base.states.at(self.true_states[numbers])
        return list(map(LoopState, states, self.beliefs[numbers].tolist()))

    def find(self, state: Any) -> int | None:
        number = self.base.states.find(state[0]) if isinstance(state, tuple) else None
        found = np.flatnonzero((self.true_states == number) & (self.beliefs == state[-1]))
        return int(found[0]) if number is not None and len(found) else None

    def fields(self, numbers: Ints | None = None) -> Columns:
        rows = slice(None) if numbers is None else numbers
        return self.base.states.fields(self.true_states[rows])

    def fields_of(self, state: Any) -> dict[str, Any]:
        return self.base.states.fields_of(state[0])

    @property
    def categories(self) -> dict[str, tuple[str, str]]:
        return self.base.states.categories


class ClosedLoop(MDP):
    """The true model together with one controller. It has only the pairs that this one takes."""

    states: LoopStates

    @property
    def _underlying(self) -> MDP:
        return self.states.base

    def _underlying_pairs(self, pairs: Ints) -> Ints:
        return self.states.true_pairs[pairs]


class ControllerTransitions:
    """A controller's next belief, given its pair and the observation. Pair -1 is the start."""

    def __init__(self, mdp: MDP) -> None:
        beliefs = beliefs_of(mdp)
        self._kinds = len(beliefs.defaults)
        moves = mdp.transitions if beliefs.moves is None else beliefs.moves
        rows = sparse.vstack([sparse.csr_array(mdp.start[None]), moves], format="coo")
        of_entries = self._key(rows.row - 1, beliefs.seen[rows.col])
        keys, places = np.unique(of_entries, return_inverse=True)
        probabilities = rows.data / np.bincount(places, rows.data)[places]
        known = sparse.csr_array(
            (probabilities, (places, rows.col)), shape=(len(keys), mdp.n_states)
        )
        defaults = sparse.eye_array(mdp.n_states, format="csr")[beliefs.defaults]
        self._keys, self.matrix = keys, sparse.vstack([known, defaults], format="csr")

    def rows(self, pairs: Ints, seen: Ints) -> Ints:
        """Return the rows of ``matrix`` that hold the next belief's distribution."""
        places = np.searchsorted(self._keys, keys := self._key(pairs, seen))
        is_known = self._keys.take(places, mode="clip") == keys
        return np.where(is_known, places, len(self._keys) + seen)

    def _key(self, pairs: Ints, seen: Ints) -> Ints:
        return (pairs.astype(np.int64) + 1) * self._kinds + seen


def closed_loop(controller: Policy, truth: MDP | None = None) -> Policy:
    """Return the controller as a policy on the states (true state, belief) that it reaches.

    ``truth`` may differ from the model that the controller was made for, if it has the same
    observations.
    """
    mdp, layout = controller.mdp, layout_of(controller.mdp)
    truth = truth or beliefs_of(mdp).truth
    search = _LoopSearch(controller, truth)
    starts = layout_of(truth).start_states.astype(np.int64)
    none = np.full(len(starts), -1)
    _, reached, start = search.after(
        np.zeros(len(starts), dtype=int), none, starts, truth.start[starts]
    )
    owners, true_pairs, belief_pairs, entries = [], [], [], []
    count = 0
    for first, states, beliefs in search.levels():
        places, at = ranges(layout.first[beliefs], layout.first[beliefs + 1])
        is_used = controller.probabilities[layout.pairs[at]] > 0
        places, pairs = places[is_used], layout.pairs[at[is_used]].astype(np.int64)
        own = search.true_pairs(states[places], mdp.pair_action[pairs])
        rows, at = ranges(truth.transitions.indptr[own], truth.transitions.indptr[own + 1])
        successors = truth.transitions.indices[at], truth.transitions.data[at]
        entries.append(search.after(count + rows, pairs[rows], *successors))
        owners.append(first + places)
        true_pairs.append(own)
        belief_pairs.append(pairs)
        count += len(pairs)

    rows, columns, probabilities = map(np.concatenate, zip(*entries, strict=True))
    size, own, pairs = search.count, np.concatenate(true_pairs), np.concatenate(belief_pairs)
    cells = rows.astype(np.int32), columns.astype(np.int32)
    parts = Parts(
        states=LoopStates(truth, *search.found(), own, pairs),
        actions=truth.actions,
        pair_state=np.concatenate(owners).astype(np.int32),
        pair_action=truth.pair_action[own],
        transitions=sparse.csr_array((probabilities, cells), shape=(count, size)),
        metrics={name: amounts[own] for name, amounts in layout_of(truth).metrics.items()},
        start=np.bincount(reached, start, size).astype(np.float64),
        origin=Origin(events=origin_of(truth).events),
    )
    return Policy(ClosedLoop(parts), controller.probabilities[pairs])


class _LoopSearch:
    """Numbers the combinations of a true state and a belief, in breadth-first order."""

    def __init__(self, controller: Policy, truth: MDP) -> None:
        mdp, self._truth = controller.mdp, truth
        beliefs = beliefs_of(mdp)
        self._moves, self._seen = ControllerTransitions(mdp), _observed(beliefs, truth)
        # Each belief has a block in `_numbers`, with one entry for each true state that has the
        # belief's observation.
        by_kind = np.argsort(self._seen, kind="stable")
        sizes = np.bincount(self._seen, minlength=len(beliefs.defaults))
        self._ranks = np.argsort(by_kind) - (sizes.cumsum() - sizes)[self._seen]
        self._blocks = np.append(0, sizes[beliefs.seen].cumsum())
        memory.require(4 * self._blocks[-1], "evaluating the controller")
        self._numbers = np.full(self._blocks[-1], -1, dtype=np.int32)
        self._levels: list[tuple[int, Ints, Ints]] = []
        self.count, self._entries, self._room = 0, 0, memory.available()
        codes = {label(action): code for code, action in enumerate(mdp.actions)}
        own = np.array([codes.get(label(action), len(codes)) for action in truth.actions])
        self._width = len(codes) + 1
        keys = truth.pair_state.astype(np.int64) * self._width + own[truth.pair_action]
        self._by_key = np.argsort(keys)
        self._keys = keys[self._by_key]

    def levels(self) -> list[tuple[int, Ints, Ints]]:
        """Return the search's levels, each as (first number, true states, beliefs).

        The list grows while the caller iterates over it.
        """
        return self._levels

    def found(self) -> tuple[Ints, Ints]:
        _, states, beliefs = zip(*self._levels, strict=True)
        return np.concatenate(states), np.concatenate(beliefs)

    def true_pairs(self, states: Ints, actions: Ints) -> Ints:
        keys = states.astype(np.int64) * self._width + actions
        places = np.searchsorted(self._keys, keys)
        for state in states[self._keys.take(places, mode="clip") != keys][:1].tolist():
            raise InvalidInput(
                f"the controller takes an action that state {self._truth.states.label_of(state)} "
                "does not allow; use it on the model that it was made for"
            )
        return self._by_key[places]

    def after(
        self, rows: Ints, pairs: Ints, states: Ints, probabilities: Floats
    ) -> tuple[Ints, Ints, Floats]:
        """Combine true transitions with the controller's; return rows, columns and probabilities.

        Args:
            rows: For each true transition, its row in the product chain.
            pairs: The pair that the controller took, in the MDP of beliefs.
            states: The next true state.
            probabilities: The probability of the true transition.
        """
        watch.checkpoint()
        matrix: Sparse = self._moves.matrix
        own = self._moves.rows(pairs, self._seen[states])
        self._entries += int((matrix.indptr[own + 1] - matrix.indptr[own]).sum())
        if (need := _BYTES_PER_TRANSITION * self._entries) > self._room:
            memory.require(need, "evaluating the controller")
        which, at = ranges(matrix.indptr[own], matrix.indptr[own + 1])
        states, beliefs = states[which], matrix.indices[at].astype(np.int64)
        places = self._blocks[beliefs] + self._ranks[states]
        new = np.flatnonzero(self._numbers[places] < 0)
        new = new[np.unique(places[new], return_index=True)[1]]
        if len(new):
            self._numbers[places[new]] = self.count + np.arange(len(new))
            self._levels.append((self.count, states[new], beliefs[new]))
            self.count += len(new)
        return rows[which], self._numbers[places], probabilities[which] * matrix.data[at]


def _observed(beliefs: Beliefs, truth: MDP) -> Ints:
    """Return the observation of each true state, as the controller numbers them."""
    if truth is beliefs.truth:
        return beliefs.observations.of_state
    seen = origin_of(truth).observations
    has_caps = bool(origin_of(beliefs.truth).caps)
    numbers = [beliefs.observations.number(each, has_caps) for each in seen.values]
    return np.array(numbers)[seen.of_state]
