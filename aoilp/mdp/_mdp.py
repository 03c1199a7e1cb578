"""A finite Markov decision process, stored with one row per state-action pair.

With S states and L pairs, pair k belongs to state ``pair_state[k]``, moves to state j with
probability ``transitions[k, j]``, and adds ``metrics[name][k]`` to each metric in expectation.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aoilp._runtime import checks
from aoilp._runtime.arrays import Floats, Ints, Sparse, frozen
from aoilp.errors import InvalidInput
from aoilp.mdp import _arrays
from aoilp.mdp._layout import Layout, Parts
from aoilp.mdp._policy import Policy, Rule
from aoilp.mdp._states import States


class MDP:
    """A finite MDP. Make one with a model's ``build``, `explore`, `from_pairs` or `from_matrices`.

    Attributes:
        states: The S states; ``states.index(state)`` is a state's number.
        actions: The distinct actions.
        pair_state: Shape (L,), the number of each pair's state.
        pair_action: Shape (L,), each pair's action as an index into ``actions``.
        transitions: Shape (L, S), a SciPy CSR array.
        start: Shape (S,), the distribution of the first state.
        model: The model that built this MDP, or None.
    """

    def __init__(self, _parts: Parts, _like: Layout | None = None) -> None:
        if not isinstance(_parts, Parts):
            raise InvalidInput("make an MDP with MDP.from_pairs, MDP.from_matrices or explore")
        self.states: States = _parts.states
        self.actions: tuple[Any, ...] = _parts.actions
        self.pair_state: Ints = frozen(_parts.pair_state)
        self.pair_action: Ints = frozen(_parts.pair_action)
        self.transitions: Sparse = _parts.transitions
        self.start: Floats = frozen(_parts.start)
        self.model: Any = _parts.origin.model
        self._layout = Layout(_parts, _like)

    @classmethod
    def from_pairs(
        cls,
        pair_state: ArrayLike,
        transitions: Any,
        metrics: Mapping[str, ArrayLike],
        start: int | ArrayLike = 0,
        *,
        states: Sequence[Hashable] | None = None,
        pair_actions: Sequence[Hashable] | None = None,
    ) -> MDP:
        """Make an MDP from one row per state-action pair. States and pairs keep their order.

        Args:
            pair_state: Shape (L,), the state of each pair, in any order.
            transitions: Shape (L, S), dense or in any SciPy sparse format.
            metrics: An array of shape (L,) for each name.
            start: A state's number, or a distribution of shape (S,).
            states: A name for each state, in place of its number.
            pair_actions: A name for each pair's action, in place of 0, 1, ... within each state.

        >>> MDP.from_pairs([0, 0, 1], [[0.5, 0.5], [0, 1], [0, 1]], {"reward": [5, 10, -1]})
        <MDP: 2 states, 3 state-action pairs; metrics reward>
        """
        return cls(
            _arrays.from_pairs(pair_state, transitions, metrics, start, states, pair_actions)
        )

    @classmethod
    def from_matrices(
        cls, transitions: Any, metrics: Mapping[str, ArrayLike], start: int | ArrayLike = 0
    ) -> MDP:
        """Make an MDP in which every state has the same A actions; pair ``s * A + a`` is (s, a).

        Args:
            transitions: A matrices of shape (S, S), each dense or sparse.
            metrics: An array of shape (S, A), or (S,) if actions do not matter, for each name.
            start: A state's number, or a distribution of shape (S,).
        """
        return cls.from_pairs(*_arrays.stack_actions(transitions, metrics), start)

    @property
    def n_states(self) -> int:
        return int(self.transitions.shape[1])

    @property
    def n_pairs(self) -> int:
        return int(self.transitions.shape[0])

    @property
    def metrics(self) -> Mapping[str, Floats]:
        """An array of shape (L,) for each metric: its expected amount in one slot."""
        return _AsFloats(self._layout.metrics)

    @property
    def baselines(self) -> Mapping[str, Policy]:
        """The model's simple policies by name, each made when it is asked for."""
        return _Baselines(self)

    def with_metric(self, name: str, values: Callable[[Any, Any], float] | ArrayLike) -> MDP:
        """Return this MDP with one more metric: a function of state and action, or shape (L,)."""
        if name in self._layout.metrics:
            raise InvalidInput(f"there is a metric {name!r} already; choose another name")
        if callable(values):
            amounts: list[Any] = [0.0] * self.n_pairs
            for number, state in enumerate(self.states):
                for pair in self._layout.pairs_of(number):
                    amounts[pair] = values(state, self._layout.action_of(pair))
            values = amounts
        checked = _arrays.checked_metric(name, values, self.n_pairs, self._layout.describe)
        return amended(self, metrics={**self._layout.metrics, name: checked})

    def with_baseline(self, name: str, rule: Rule) -> MDP:
        """Return this MDP with one more baseline; see `Policy.from_rule` for ``rule``."""
        return amended(self, baselines={**self._layout.parts.baselines, name: _FromRule(rule)})

    def __repr__(self) -> str:
        return (
            f"<MDP: {self.n_states:,} states, {self.n_pairs:,} state-action pairs; "
            f"metrics {', '.join(self._layout.metrics)}>"
        )


def amended(mdp: MDP, **changes: Any) -> MDP:
    """Return an MDP with the same pairs and some other `Parts`."""
    return MDP(replace(mdp._layout.parts, **changes), mdp._layout)


def metric_of(mdp: MDP, name: object) -> Floats:
    return mdp.metrics[checks.one_of("metric", name, mdp.metrics)]


class _AsFloats(Mapping[str, Floats]):
    def __init__(self, stored: Mapping[str, NDArray[Any]]) -> None:
        self._stored = stored

    def __getitem__(self, name: str) -> Floats:
        return frozen(self._stored[name].astype(np.float64, copy=False))

    def __contains__(self, name: object) -> bool:
        return name in self._stored

    def __iter__(self) -> Iterator[str]:
        return iter(self._stored)

    def __len__(self) -> int:
        return len(self._stored)

    def __repr__(self) -> str:
        return f"<metrics: {', '.join(self)}>"


class _FromRule:
    def __init__(self, rule: Rule) -> None:
        self._rule = rule

    def __call__(self, mdp: MDP) -> Policy:
        return Policy.from_rule(mdp, self._rule)


class _Baselines(Mapping[str, Policy]):
    def __init__(self, mdp: MDP) -> None:
        self._mdp = mdp

    def __getitem__(self, name: str) -> Policy:
        if name not in self:
            raise KeyError(str(checks.unknown("baseline", name, self)))
        return self._mdp._layout.parts.baselines[name](self._mdp)

    def __contains__(self, name: object) -> bool:
        return name in self._mdp._layout.parts.baselines

    def __iter__(self) -> Iterator[str]:
        return iter(self._mdp._layout.parts.baselines)

    def __len__(self) -> int:
        return len(self._mdp._layout.parts.baselines)

    def __repr__(self) -> str:
        return f"<baselines: {', '.join(self) or 'none'}>"
