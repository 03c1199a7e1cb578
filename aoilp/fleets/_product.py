"""The product MDP of several sources, with only the joint actions that meet the limits.

Each transition row is the Kronecker product of the sources' rows. Pairs that may lead to a state
with no allowed action are then removed until none is left, as in solving a safety game.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from aoilp._runtime import memory, watch
from aoilp._runtime.arrays import Flags, Floats, Ints, Sparse
from aoilp._runtime.tolerances import LIMIT_ROUNDING
from aoilp.errors import Infeasible, ModelTooLarge
from aoilp.fleets._fleet import limits_text, scale_of
from aoilp.mdp import MDP, Origin, Parts, States, origin_of
from aoilp.problems import Constraint

# Indices of states, pairs and transitions have 32 bits.
_MOST_ENTRIES = 2**31 - 1
# Peak memory while building. A solve needs less.
_BYTES_PER_ENTRY, _BYTES_PER_PAIR = 64, 120
_ADVICE = "use fewer or smaller sources, or aoilp.schedule, which does not build the joint MDP"


@dataclass(frozen=True)
class Joint:
    """``members[k, i]`` is the pair of source i in the joint pair k."""

    mdp: MDP
    members: Ints
    states: "ProductStates"


class ProductStates(Sequence[tuple[Any, ...]]):
    """A subset of the tuples of the sources' states, stored as mixed-radix codes."""

    def __init__(self, factors: Sequence[States], codes: Ints) -> None:
        self._factors, self._codes = factors, codes

    def __len__(self) -> int:
        return len(self._codes)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[number] for number in range(len(self))[index]]
        code, parts = int(self._codes[index]), []
        for states in reversed(self._factors):
            code, number = divmod(code, len(states))
            parts.append(states[number])
        return tuple(reversed(parts))

    def number_of(self, numbers: Iterable[int]) -> int | None:
        """Return the joint state's number, given each source's; None if it was left out."""
        code = 0
        for states, number in zip(self._factors, numbers, strict=True):
            code = code * len(states) + int(number)
        place = min(int(np.searchsorted(self._codes, code, sorter=self._by_code)), len(self) - 1)
        number = int(self._by_code[place])
        return number if self._codes[number] == code else None

    @cached_property
    def _by_code(self) -> Ints:
        return np.argsort(self._codes)


class Product:
    """Counts and builds the product MDP."""

    def __init__(self, sources: Sequence[MDP], limits: Sequence[Constraint]) -> None:
        self._sources, self._limits = sources, limits
        self._n_states = math.prod(mdp.n_states for mdp in sources)

    def count_entries(self, most: float) -> tuple[float, float]:
        """Count the pairs and the transitions. May return inf if there are more than ``most``."""
        if self._n_states > most:
            return math.inf, math.inf
        totals, counts = np.zeros((1, len(self._limits))), np.ones((1, 2))
        for mdp, (uses, capacity) in zip(self._sources, self._uses_and_capacity(), strict=True):
            sizes = np.column_stack([np.ones(mdp.n_pairs), np.diff(mdp.transitions.indptr)])
            uses, sizes = _merged(uses, sizes)
            if counts[:, 1].sum() > most or len(totals) * len(uses) > most:
                return math.inf, math.inf
            left, right = _fitting(totals, uses, capacity)
            totals, counts = _merged(totals[left] + uses[right], counts[left] * sizes[right])
        return float(counts[:, 0].sum()), float(counts[:, 1].sum())

    def build(self) -> Joint:
        sources, names = self._sources, self._sources[0].metrics
        self._require_memory()
        members, owners = self._pairs()
        transitions = self._transitions(members)
        start = reduce(lambda a, b: np.outer(a, b).ravel(), (mdp.start for mdp in sources))
        is_safe, is_alive = _safe_pairs(transitions, owners)
        if start[~is_alive].any():
            raise Infeasible(
                f"{limits_text(self._limits)} cannot be kept in every slot: whatever is "
                "scheduled, the sources may be forced to use more. Raise the limit, or make it "
                "a budget",
                conflict=tuple(limit.metric for limit in self._limits),
            )
        # Under a horizon, the states must be in order of the first slot that can have them.
        depths = reduce(lambda a, b: np.maximum.outer(a, b).ravel(), map(_first_slots, sources))
        codes = np.flatnonzero(is_alive)
        codes = codes[np.argsort(depths[codes], kind="stable")]
        if depths.any() or not is_alive.all():
            numbers = np.zeros(len(is_alive), dtype=np.int64)
            numbers[codes] = np.arange(len(codes))
            pairs = np.flatnonzero(is_safe)
            pairs = pairs[np.argsort(numbers[owners[pairs]], kind="stable")]
            members, owners = members[pairs], numbers[owners[pairs]]
            transitions, start = transitions[pairs][:, codes], start[codes]
            transitions.sort_indices()
        actions, pair_action = self._actions(members)
        states = ProductStates([mdp.states for mdp in sources], codes)
        metrics = {
            name: reduce(np.add, (m.metrics[name][members[:, i]] for i, m in enumerate(sources)))
            for name in names
        }
        owners = owners.astype(np.int32)
        parts = Parts(States(states), actions, owners, pair_action, transitions, metrics, start)
        if any(origin_of(mdp).reached_by_slot for mdp in sources):
            counts = np.bincount(depths[codes]).cumsum().tolist()
            slots = max(len(origin_of(mdp).reached_by_slot) for mdp in sources)
            counts += counts[-1:] * (slots - len(counts))
            parts = replace(parts, origin=Origin(reached_by_slot=tuple(counts)))
        return Joint(MDP(parts), members, states)

    def _require_memory(self) -> None:
        digits = math.log10(self._n_states)
        size = f"{self._n_states:,}" if digits < 15 else f"about 10^{digits:.0f}"
        what = f"the joint MDP of {len(self._sources):,} sources, with {size} states,"
        pairs, entries = self.count_entries(min(_MOST_ENTRIES, memory.available() / 8))
        if entries > _MOST_ENTRIES:
            raise ModelTooLarge(f"{what} is too large to hold; {_ADVICE}")
        per_pair = _BYTES_PER_PAIR + 8 * (len(self._sources) + len(self._sources[0].metrics))
        memory.require(_BYTES_PER_ENTRY * entries + per_pair * pairs, what, _ADVICE)

    def _uses_and_capacity(self) -> Iterator[tuple[Floats, Floats]]:
        """Yield each source's uses, and the capacity for it and the sources before it.

        That capacity is the limits minus the least that the later sources must use.
        """
        uses = [
            np.array([mdp.metrics[b.metric] for b in self._limits]).reshape(-1, mdp.n_pairs).T
            for mdp in self._sources
        ]
        levels = [b.level + LIMIT_ROUNDING * scale_of(b, self._sources) for b in self._limits]
        least = np.array([own.min(axis=0) for own in uses])
        for number, own in enumerate(uses):
            yield own, levels - least[number + 1 :].sum(axis=0)

    def _pairs(self) -> tuple[Ints, Ints]:
        """Return the members and the state of each allowed joint pair, sorted by state."""
        members, owners = np.empty((1, 0), dtype=np.int32), np.zeros(1, dtype=np.int64)
        totals = np.zeros((1, len(self._limits)))
        for mdp, (uses, capacity) in zip(self._sources, self._uses_and_capacity(), strict=True):
            watch.checkpoint("Listing the joint actions")
            left, right = _fitting(totals, uses, capacity)
            members = np.column_stack([members[left], right.astype(np.int32)])
            owners = owners[left] * mdp.n_states + mdp.pair_state[right]
            totals = totals[left] + uses[right]
        order = np.argsort(owners, kind="stable")
        return members[order], owners[order]

    def _transitions(self, members: Ints) -> Sparse:
        """Form the Kronecker product of the members' rows, one source at a time."""
        rows = np.arange(len(members), dtype=np.int32)
        columns, probabilities = np.zeros(len(rows), dtype=np.int32), np.ones(len(rows))
        for number, mdp in enumerate(self._sources):
            watch.checkpoint("Multiplying the transitions")
            factor = mdp.transitions[members[rows, number]]
            repeats = np.diff(factor.indptr)
            rows = np.repeat(rows, repeats)
            columns = np.repeat(columns * mdp.n_states, repeats) + factor.indices.astype(np.int32)
            probabilities = np.repeat(probabilities, repeats) * factor.data
        indptr = np.searchsorted(rows, np.arange(len(members) + 1)).astype(np.int32)
        matrix = sparse.csr_array(
            (probabilities, columns, indptr), shape=(len(members), self._n_states)
        )
        matrix.eliminate_zeros()
        return matrix

    def _actions(self, members: Ints) -> tuple[tuple[Any, ...], Ints]:
        actions: list[tuple[Any, ...]] = [()]
        codes = np.zeros(len(members), dtype=np.int64)
        for number, mdp in enumerate(self._sources):
            count = len(mdp.actions)
            longer = codes * count + mdp.pair_action[members[:, number]]
            is_used = np.bincount(longer) > 0
            codes = (np.cumsum(is_used) - 1)[longer]
            used = np.flatnonzero(is_used).tolist()
            actions = [(*actions[code // count], mdp.actions[code % count]) for code in used]
        return tuple(actions), codes.astype(np.int32)


def _first_slots(mdp: MDP) -> Ints:
    """Return the first slot in which each state can be reached, or 0 if there is no horizon."""
    counts = np.array(origin_of(mdp).reached_by_slot, dtype=np.int64)
    return np.searchsorted(counts, np.arange(mdp.n_states), side="right").astype(np.int32)


def _fitting(totals: Floats, uses: Floats, capacity: Floats) -> tuple[Ints, ...]:
    """Return the rows of ``totals`` and of ``uses`` whose sums are within ``capacity``."""
    fits = np.ones((len(totals), len(uses)), dtype=bool)
    for column, level in enumerate(capacity):
        fits &= totals[:, column, None] <= level - uses[:, column]
    return np.nonzero(fits)


def _merged(keys: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """Sum the counts of equal rows."""
    distinct, where = np.unique(keys, axis=0, return_inverse=True)
    sums = np.zeros((len(distinct), counts.shape[1]))
    np.add.at(sums, where.ravel(), counts)
    return distinct, sums


def _safe_pairs(transitions: Sparse, owners: Ints) -> tuple[Flags, Flags]:
    """Return the pairs that can avoid dead ends for ever, and the states that have such a pair."""
    is_safe = np.ones(len(owners), dtype=bool)
    while True:
        watch.checkpoint("Removing dead ends")
        is_alive = np.bincount(owners[is_safe], minlength=transitions.shape[1]) > 0
        is_risky = is_safe & (transitions @ ~is_alive > 0)
        if not is_risky.any():
            return is_safe, is_alive
        is_safe &= ~is_risky
