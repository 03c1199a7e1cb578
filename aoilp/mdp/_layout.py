"""What an MDP is made of, and the indexes and views through which the other packages read it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from aoilp._runtime import checks
from aoilp._runtime.arrays import Floats, Ints, Sparse, csr_parts, frozen, unsigned
from aoilp.mdp._fields import Caps
from aoilp.mdp._labels import label
from aoilp.mdp._states import States

Value = TypeVar("Value")


@dataclass(frozen=True)
class Unsaved:
    """Holds a model's code and drops it when pickled, since a local function cannot be pickled."""

    value: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Unsaved, ()

    def __deepcopy__(self, _: object) -> "Unsaved":
        return self


@dataclass(frozen=True)
class Origin:
    """Facts about the model that made an MDP. A saved solution keeps all of them but the code.

    The attributes from ``features`` to ``fixed_caps`` are what the model offers; see
    `aoilp.models.Model`.

    Attributes:
        restriction: Set when the MDP leaves out some of its model's policies, so that its optimum
            is only a bound on the model's optimum.
        caps: The caps to which aoilp clipped the fields that the rules let grow without end.
        dynamics: The rules as they were written, if the MDP was explored from any.
        family: The `aoilp.models.Family` that makes the model with other ``parameters``.
        named_caps: The parameters that the user has declared to be caps.
        blueprint: The `aoilp.models.Blueprint` that builds exactly this MDP, if there is one.
        reached_by_slot: If the search went only as far as a horizon, the number of states that it
            had found by each slot. States first found in the last slot have only self-loops.
        observations: If some of the state is hidden, the `Observations` of the true states.
    """

    model: Any = None
    name: str | None = None
    parameters: Mapping[str, Any] = field(default_factory=dict)
    restriction: str | None = None
    features: Callable[[Any], Mapping[str, Any]] | None = None
    simulator: Callable[[Any, int], Any] | None = None
    meanings: Mapping[str, str] = field(default_factory=dict)
    events: Mapping[str, str] = field(default_factory=dict)
    legend: str = ""
    fixed_caps: tuple[str, ...] = ()
    caps: Caps = field(default_factory=dict)
    dynamics: Unsaved = Unsaved()
    family: Unsaved = Unsaved()
    named_caps: tuple[str, ...] = ()
    blueprint: Unsaved = Unsaved()
    reached_by_slot: tuple[int, ...] = ()
    observations: Any = None

    @property
    def caps_by_name(self) -> dict[str, int]:
        return {each.name: cap for each, cap in self.caps.items()}


@dataclass(frozen=True)
class Parts:
    """All that an MDP is constructed from.

    Attributes:
        order: The order for Gauss-Seidel sweeps, with most states after their successors.
        baselines: For each name, a function from the MDP to that policy.
    """

    states: States
    actions: tuple[Any, ...]
    pair_state: Ints
    pair_action: Ints
    transitions: Sparse
    metrics: Mapping[str, NDArray[Any]]
    start: Floats
    order: Ints | None = None
    baselines: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict)
    origin: Origin = field(default_factory=Origin)


def group_by_state(pair_state: Ints, n_states: int) -> tuple[Ints, Ints]:
    """Return ``first`` and ``pairs``: state s has the pairs ``pairs[first[s]:first[s + 1]]``."""
    first = np.zeros(n_states + 1, dtype=np.int32)
    np.cumsum(np.bincount(pair_state, minlength=n_states), out=first[1:])
    if np.all(pair_state[:-1] <= pair_state[1:]):
        return unsigned(first), unsigned(np.arange(len(pair_state), dtype=np.int32))
    return unsigned(first), unsigned(np.argsort(pair_state, kind="stable"))


class Layout:
    """An MDP's indexes. The pairs of state s are ``pairs[first[s]:first[s + 1]]``.

    Attributes:
        metrics: The amounts in their stored type. A large model stores a 0-or-1 metric as bytes.
    """

    def __init__(self, parts: Parts, like: "Layout | None" = None) -> None:
        """``like`` is the layout of an MDP with the same pairs, whose indexes are shared."""
        self.parts = parts
        self.metrics = {name: frozen(values) for name, values in parts.metrics.items()}
        self.start_states = unsigned(np.flatnonzero(parts.start))
        self.first: Ints
        self.pairs: Ints
        self.first, self.pairs = (
            (like.first, like.pairs) if like else group_by_state(parts.pair_state, len(parts.start))
        )

    @cached_property
    def order(self) -> Ints:
        # Most numberings put the successors later.
        return unsigned(self.numbers[::-1].copy() if self.parts.order is None else self.parts.order)

    @cached_property
    def kernel_arrays(self) -> tuple[Ints, Ints, Ints, Ints, Floats]:
        return (self.first, self.pairs, *csr_parts(self.parts.transitions))

    @cached_property
    def unit_offsets(self) -> Ints:
        """The array 0, 1, ..., S, which replaces ``first`` when each state has one chosen pair."""
        return unsigned(np.arange(len(self.first), dtype=np.int32))

    @property
    def numbers(self) -> Ints:
        return self.unit_offsets[:-1]

    def pairs_of(self, number: int) -> list[int]:
        return self.pairs[self.first[number] : self.first[number + 1]].tolist()

    def action_of(self, pair: int) -> Any:
        return self.parts.actions[self.parts.pair_action[pair]]

    def describe(self, pair: int) -> str:
        state = self.parts.states.label_of(int(self.parts.pair_state[pair]))
        return f"state {state}, action {label(self.action_of(pair))}"

    def per_state(self, per_pair: Floats) -> Floats:
        sums = np.bincount(self.parts.pair_state, weights=per_pair, minlength=len(self.parts.start))
        return sums.astype(np.float64, copy=False)

    def from_start(self, per_state: Floats) -> float:
        return float((self.parts.start[self.start_states] * per_state[self.start_states]).sum())


def layout_of(mdp: Any) -> Layout:
    return mdp._layout


def origin_of(mdp: Any) -> Origin:
    return mdp._origin


class OnDemand(Mapping[str, Value]):
    """Maps each name in ``stored`` to ``make(stored[name])``. ``kind`` says what is named."""

    def __init__(self, kind: str, stored: Mapping[str, Any], make: Callable[[Any], Value]) -> None:
        self._kind, self._stored, self._make = kind, stored, make

    def __getitem__(self, name: str) -> Value:
        if name not in self:
            raise KeyError(str(checks.unknown(self._kind, name, self)))
        return self._make(self._stored[name])

    def __contains__(self, name: object) -> bool:
        return name in self._stored

    def __iter__(self) -> Iterator[str]:
        return iter(self._stored)

    def __len__(self) -> int:
        return len(self._stored)

    def __repr__(self) -> str:
        return f"<{self._kind}s: {', '.join(self) or 'none'}>"
