"""A finite-horizon MDP, written as a stationary MDP whose states are (slot, state).

Slot t has the first ``sizes[t]`` states of the base MDP, with their pairs. These are all its
states, unless the base MDP was explored only as far as the horizon. The pairs of the last slot are
self-loops, only so that every row is a distribution. A sum over time must stop at that slot.
"""

import re
from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from aoilp._runtime import memory, watch
from aoilp._runtime.arrays import Floats, Ints, Sparse, frozen
from aoilp.errors import InvalidInput
from aoilp.mdp import (
    MDP,
    Columns,
    CompactStates,
    Layout,
    Observations,
    OnDemand,
    Parts,
    Policy,
    SizeLimit,
    States,
    Unsaved,
    features_of,
    layout_of,
    origin_of,
    underlying,
    underlying_pairs,
)

_BYTES_PER_SLOT = 200


class TimedState(NamedTuple):
    slot: int
    state: Any


class Clock(CompactStates):
    """The states (slot, state), in order of slot. The slot is an additional feature.

    Attributes:
        first_states: The number of each slot's first state, and finally the count of all states.
        first_pairs: The same for the pairs.
    """

    def __init__(self, base: MDP, horizon: int) -> None:
        memory.require(_BYTES_PER_SLOT * horizon, f"a horizon of {horizon:,} slots")
        self.base, self.horizon = base, horizon
        self.sizes = np.full(horizon, base.n_states, dtype=np.int64)
        early = origin_of(base).reached_by_slot[:horizon]
        self.sizes[: len(early)] = early
        self.pair_counts = layout_of(base).first[self.sizes].astype(np.int64)
        self.first_states = np.append(0, self.sizes.cumsum())
        self.first_pairs = np.append(0, self.pair_counts.cumsum())
        super().__init__(int(self.first_states[-1]))

    def split(self, numbers: Ints) -> tuple[Ints, Ints]:
        """Return the slots of some states, and their numbers in the base."""
        slots = np.searchsorted(self.first_states, numbers, side="right") - 1
        return slots, numbers - self.first_states[slots]

    def split_pairs(self, pairs: Ints) -> tuple[Ints, Ints]:
        slots = np.searchsorted(self.first_pairs, pairs, side="right") - 1
        return slots, pairs - self.first_pairs[slots]

    def observed(self, seen: Observations) -> Observations:
        """Return the base's observations together with the slot, which is always known."""
        slots, own = self.split(np.arange(len(self)))
        codes = slots * len(seen.values) + seen.of_state[own]
        keys, of_state = np.unique(codes, return_inverse=True)
        slots, own = np.divmod(keys, len(seen.values))
        values = map(TimedState, slots.tolist(), seen.values.at(own))
        return Observations(States(tuple(values)), of_state)

    def in_every_slot(self, per_pair: NDArray[Any]) -> NDArray[Any]:
        """Repeat an array that has an entry for each pair of the base."""
        return np.concatenate([per_pair[:count] for count in self.pair_counts.tolist()])

    @property
    def last_pairs(self) -> slice:
        return slice(int(self.first_pairs[-2]), int(self.first_pairs[-1]))

    def at(self, numbers: Ints) -> list[Any]:
        slots, own = self.split(numbers)
        return list(map(TimedState, slots.tolist(), self.base.states.at(own)))

    def find(self, state: Any) -> int | None:
        if not (isinstance(state, tuple) and len(state) == 2):
            return None
        slot, number = state[0], self.base.states.find(state[1])
        if not (isinstance(slot, int | np.integer) and 0 <= slot < self.horizon):
            return None
        is_known = number is not None and number < self.sizes[slot]
        return int(self.first_states[slot] + number) if is_known else None

    def labels_of(self, numbers: Ints) -> list[str]:
        slots, own = self.split(numbers)
        labels = zip(slots.tolist(), self.base.states.labels_of(own), strict=True)
        return [f"slot {slot}: {label}" for slot, label in labels]

    def label_of(self, number: int) -> str:
        return self.labels_of(np.array([number]))[0]

    def fields(self, numbers: Ints | None = None) -> Columns:
        slots, own = self.split(np.arange(len(self)) if numbers is None else numbers)
        return _with_slot(slots, {name: column[own] for name, column in self._table.items()})

    def fields_of(self, state: Any) -> dict[str, Any]:
        if not (isinstance(state, tuple) and len(state) == 2):
            raise InvalidInput(
                f"with a horizon, a state must be a tuple (slot, state), not {state!r}"
            )
        return _with_slot(state[0], features_of(self.base).of(state[1]))

    @property
    def categories(self) -> dict[str, tuple[str, str]]:
        return self.base.states.categories

    @cached_property
    def _table(self) -> Columns:
        return features_of(self.base).table()


def _with_slot(slot: Any, features: Mapping[str, Any]) -> dict[str, Any]:
    name = "slot"
    while name in features:
        name += "_"
    return {name: slot, **features}


class TimedMDP(MDP):
    """The MDP on (slot, state), for a number of slots of a ``base`` MDP.

    Its states, sizes and names come from the base. Its arrays take as many times the base's memory
    as there are slots, and backward induction does not need them. So `_layout` unrolls them when
    one is first read.
    """

    states: Clock

    def __init__(self, base: MDP, horizon: int) -> None:
        self.base, self.horizon = base, horizon
        self.states, self.actions, self.model = Clock(base, horizon), base.actions, base.model
        self._named = layout_of(base).parts  # has the names of the metrics and the baselines
        origin = origin_of(base)
        self._origin = replace(
            origin,
            caps={replace(field, path=(1, *field.path)): cap for field, cap in origin.caps.items()},
            observations=origin.observations and self.states.observed(origin.observations),
            features=None,
            simulator=None,
            dynamics=Unsaved(),
            reached_by_slot=(),
        )

    @cached_property
    def _layout(self) -> Layout:  # type: ignore[override]
        return Layout(self._parts())

    pair_state = property(lambda self: frozen(self._layout.parts.pair_state))  # type: ignore[assignment]
    pair_action = property(lambda self: frozen(self._layout.parts.pair_action))  # type: ignore[assignment]
    transitions = property(lambda self: self._layout.parts.transitions)
    start = property(lambda self: frozen(self._layout.parts.start))  # type: ignore[assignment]

    @property
    def n_states(self) -> int:
        return len(self.states)

    @property
    def n_pairs(self) -> int:
        return int(self.states.first_pairs[-1])

    @property
    def metrics(self) -> Mapping[str, Floats]:
        names = {name: name for name in self._named.metrics}
        return OnDemand("metric", names, lambda name: super(TimedMDP, self).metrics[name])

    @property
    def baselines(self) -> Mapping[str, Policy]:
        names = {name: name for name in self._named.baselines}
        return OnDemand("baseline", names, lambda name: super(TimedMDP, self).baselines[name])

    def in_every_slot(self, policy: Policy) -> Policy:
        """Return the policy that follows a policy of the base in every slot."""
        self._require_memory()
        return Policy(self, self.states.in_every_slot(policy.probabilities))

    def _made_of(self, parts: Parts) -> MDP:
        made = copy(self)
        made._named, made._origin, made.model = parts, parts.origin, parts.origin.model
        made._layout = Layout(parts, self._layout)
        return made

    @property
    def _underlying(self) -> MDP:
        return underlying(self.base)

    def _underlying_pairs(self, pairs: Ints) -> Ints:
        return underlying_pairs(self.base, self.states.split_pairs(pairs)[1])

    def _parts(self) -> Parts:
        clock, base = self.states, self.base
        self._require_memory()
        slots = zip(clock.first_states.tolist(), clock.pair_counts.tolist(), strict=False)
        owners = np.concatenate([base.pair_state[:count] + np.int32(at) for at, count in slots])
        start = np.zeros(self.n_states)
        start[: clock.sizes[0]] = base.start[: clock.sizes[0]]
        return Parts(
            states=clock,
            actions=base.actions,
            pair_state=owners,
            pair_action=clock.in_every_slot(base.pair_action),
            transitions=self._transitions(owners[clock.last_pairs]),
            metrics={k: clock.in_every_slot(v) for k, v in layout_of(base).metrics.items()},
            start=start,
            order=np.arange(self.n_states, dtype=np.int32)[::-1].copy(),
            baselines={name: partial(_baseline, name) for name in base.baselines},
            origin=self._origin,
        )

    def _require_memory(self) -> None:
        clock, limit = self.states, SizeLimit(None, None)
        entries = int(clock.base.transitions.indptr[clock.pair_counts].sum(dtype=np.int64))
        shape = self.n_pairs / self.n_states, entries / self.n_states, len(self.metrics)
        if self.n_states > (most := limit.states_that_fit(*shape, 0)):
            raise limit.out_of_memory(
                most, "Each slot has its own copy of the states. Shorten the horizon"
            )

    def _transitions(self, last_owners: Ints) -> Sparse:
        clock, matrix = self.states, self.base.transitions
        lengths, blocks = np.diff(matrix.indptr), []
        for count, following in zip(clock.pair_counts[:-1], clock.first_states[1:], strict=False):
            watch.checkpoint()
            end = matrix.indptr[count]
            blocks.append(
                (matrix.data[:end], matrix.indices[:end] + np.int32(following), lengths[:count])
            )
        ones = np.ones(len(last_owners), dtype=np.int32)
        blocks.append((ones.astype(np.float64), last_owners, ones))
        data, indices, counts = map(np.concatenate, zip(*blocks, strict=True))
        indptr = np.append(0, counts.cumsum()).astype(np.int32)
        layout = data, indices.astype(np.int32, copy=False), indptr
        return sparse.csr_array(layout, shape=(self.n_pairs, self.n_states))


def timed(mdp: MDP) -> TimedMDP:
    """Return an MDP that the horizon has prepared, as its true type."""
    assert isinstance(mdp, TimedMDP)
    return mdp


class SlotPolicy(Policy):
    """The policy that takes pair ``choices[t, s]`` of the base in slot t and state s."""

    def __init__(self, mdp: TimedMDP, choices: Ints) -> None:
        self.mdp, self._clock, self.choices = mdp, mdp.states, choices

    @cached_property
    def probabilities(self) -> Floats:  # type: ignore[override]
        clock, probabilities = self._clock, np.zeros(self.mdp.n_pairs)
        for slot, size in enumerate(clock.sizes.tolist()):
            probabilities[clock.first_pairs[slot] + self.choices[slot, :size]] = 1.0
        return frozen(probabilities)

    def _actions_at(self, number: int) -> dict[Any, float]:
        pair = self.choices[self._clock.split(np.array([number]))].item()
        return {layout_of(self._clock.base).action_of(pair): 1.0}

    def _randomized_states(self) -> list[int]:
        return []


def _baseline(name: str, mdp: TimedMDP) -> Policy:
    return mdp.in_every_slot(mdp.base.baselines[name])


def horizon_in_labels(labels: Iterable[str]) -> int | None:
    """Return the horizon of the states with these labels, or None unless all begin with a slot."""
    last = -1
    for text in labels:
        if not (found := re.match(r"slot (\d{1,9}): ", text)):
            return None
        last = max(last, int(found[1]))
    return last + 1 or None
