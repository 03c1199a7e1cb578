"""Samples the Markov chain of a policy on any MDP.

If the chain has several recurrent classes, one sample path ends in only one of them, but the
long-run rate is the mean over all. So many independent *walkers* run from the start until each is
in a class, and each walker gets an equal share of the slots. The walkers in one class continue a
single sample path, which is then long enough to forget its first state.

A slot takes constant time, by Walker's alias method (1977). The kernels share the alias tables,
``first`` and ``entries``. The table of state s is ``entries[first[s]:first[s + 1]]``, with one
entry for each pair and successor. A step picks an entry uniformly. It takes the entry's ``pair``
and ``successor`` with probability ``keep``, and otherwise its ``alias_pair`` and ``alias``. These
fields are stored in one record, because on a large model most of the time goes into cache misses.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from aoilp._runtime import watch
from aoilp._runtime.arrays import Flags, Floats, Ints
from aoilp._runtime.compiled import compiled, inlined
from aoilp.chains import LongRun, chain_of
from aoilp.mdp import Policy
from aoilp.simulation._intervals import BATCHES

_SLOTS_PER_STEP = 1 << 12
_MOST_WALKERS = 1 << 20
# A run may take this many slots more than were asked for, to leave the transient states.
MOST_EXTRA_SLOTS = 20_000_000
# More walkers are started until they have used as many slots as the run, and at least this many.
_LEAST_EFFORT = 1 << 18
ENTRY = np.dtype(
    [("keep", "f8"), *((name, "i4") for name in ("pair", "successor", "alias_pair", "alias"))]
)
Entries: TypeAlias = NDArray[Any]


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
        self._positions, self._path_of_walker = self._starts(1), np.zeros(1, dtype=np.int32)
        self._clock, self._slots = 0, 1

    def run(self, slots: int) -> tuple[dict[str, Floats], Ints]:
        paths, pairs = np.zeros(slots, dtype=np.int32), np.empty(slots, dtype=np.int32)
        if len(self._path_of_walker) > 1:
            turns = (self._clock + np.arange(slots)) * (len(self._path_of_walker) / self._slots)
            paths = self._path_of_walker.take(turns.astype(np.intp), mode="wrap")
        _walk(*self._alias_tables, self._positions, paths, self._random.random(slots), pairs)
        self._clock += slots
        return {}, pairs

    def settle(self, slots: int) -> bool:
        """Prepare a run of ``slots`` in the recurrent classes; return whether that succeeded."""
        least = BATCHES if self.n_classes > 1 else 1
        count = min(max(slots // BATCHES**2, 1) * BATCHES, _MOST_WALKERS) if least > 1 else 1
        walkers, is_recurrent, done, spent = self._starts(count), self.classes >= 0, 0, 0
        # Walkers are added in groups, and each group is run to its end. Stopping within a group
        # would leave out slow walkers more often than fast ones, and bias the estimate.
        wanted = least
        while done < wanted:
            if spent > slots + MOST_EXTRA_SLOTS:
                return False
            watch.checkpoint("Simulating the transient states")
            uniforms = self._random.random(_SLOTS_PER_STEP)
            done = _settle(*self._alias_tables, is_recurrent, walkers[:wanted], done, uniforms)
            spent += len(uniforms)
            if done == wanted and spent < max(slots, _LEAST_EFFORT):
                wanted = min(2 * wanted, count)
        self._path_of_walker = self.classes[walkers[:done]].astype(np.int32)
        self._positions = np.zeros(self.n_classes, dtype=np.int32)
        self._positions[self._path_of_walker] = walkers[:done]
        self._clock, self._slots = 0, slots
        return True

    @property
    def classes_reached(self) -> Ints:
        return self._path_of_walker

    @property
    def slots_of_a_walker(self) -> float:
        return self._slots / len(self._path_of_walker)

    def _starts(self, count: int) -> Ints:
        possible = np.flatnonzero(self.chain.start)
        probabilities = self.chain.start[possible]
        starts = self._random.choice(possible, count, p=probabilities / probabilities.sum())
        return starts.astype(np.int32)

    @cached_property
    def _alias_tables(self) -> tuple[Ints, Entries]:
        chain = self.chain
        by_state = np.argsort(chain.owners, kind="stable")
        matrix = self._mdp.transitions[chain.pairs[by_state]]
        counts = np.diff(matrix.indptr)
        chain_index = np.empty(self._mdp.n_states, dtype=np.int32)
        chain_index[chain.states] = np.arange(len(chain.states))
        entries = np.empty(matrix.nnz, dtype=ENTRY)
        entries["keep"] = matrix.data * np.repeat(chain.probabilities[by_state], counts)
        entries["pair"] = np.repeat(chain.pairs[by_state], counts)
        entries["successor"] = chain_index[matrix.indices]
        first = matrix.indptr[np.append(0, np.bincount(chain.owners).cumsum())].astype(np.int32)
        _fill_aliases(first, entries, np.empty(np.diff(first).max(), dtype=np.int32))
        return first, entries


@compiled
def _fill_aliases(first: Ints, entries: Entries, stacks: Ints) -> None:
    """Turn the probabilities in ``keep`` into alias tables, by Vose's algorithm (1991).

    ``stacks`` is workspace, as long as the largest table.
    """
    for state in range(len(first) - 1):
        small, large = 0, len(stacks)  # the two stacks grow towards each other
        for at in range(first[state], first[state + 1]):
            entry = entries[at]
            entry.keep *= first[state + 1] - first[state]
            entry.alias_pair, entry.alias = entry.pair, entry.successor
            if entry.keep < 1:
                stacks[small] = at
                small += 1
            else:
                large -= 1
                stacks[large] = at
        while small and large < len(stacks):
            small_entry, large_entry = entries[stacks[small - 1]], entries[stacks[large]]
            small_entry.alias_pair, small_entry.alias = large_entry.pair, large_entry.successor
            large_entry.keep -= 1 - small_entry.keep
            if large_entry.keep < 1:
                stacks[small - 1] = stacks[large]
                large += 1
            else:
                small -= 1


@inlined
def _step(first: Ints, entries: Entries, state: int, uniform: float) -> tuple[int, int]:
    scaled = uniform * (first[state + 1] - first[state])
    entry = entries[first[state] + int(scaled)]
    if scaled - int(scaled) < entry.keep:
        return entry.pair, entry.successor
    return entry.alias_pair, entry.alias


@compiled
def _walk(
    first: Ints, entries: Entries, positions: Ints, paths: Ints, uniforms: Floats, pairs: Ints
) -> None:
    """Simulate one slot for each entry of ``pairs``. The module's docstring explains the tables.

    Args:
        positions: The present state of each sample path, updated in place.
        paths: For each slot, the sample path that moves in it.
        uniforms: For each slot, a random number in [0, 1).
        pairs: Receives the pair taken in each slot.
    """
    for slot in range(len(pairs)):
        path = paths[slot]
        pairs[slot], positions[path] = _step(first, entries, positions[path], uniforms[slot])


@compiled
def _settle(
    first: Ints, entries: Entries, is_recurrent: Flags, walkers: Ints, done: int, uniforms: Floats
) -> int:
    """Move the walkers, one after another, until each is in a recurrent state.

    The module's docstring explains the tables.

    Args:
        is_recurrent: For each state, whether it is recurrent.
        walkers: The present state of each walker, updated in place.
        done: How many walkers, from the first on, are known to have arrived.
        uniforms: A random number in [0, 1) for each step. The call ends when they run out.

    Returns:
        The new value of ``done``.
    """
    for slot in range(len(uniforms)):
        while done < len(walkers) and is_recurrent[walkers[done]]:
            done += 1
        if done == len(walkers):
            break
        walkers[done] = _step(first, entries, walkers[done], uniforms[slot])[1]
    return done
