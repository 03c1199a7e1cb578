"""A finite Markov decision process, stored with one row per state-action pair.

With S states and L pairs, pair k belongs to state ``pair_state[k]``, moves to state j with
probability ``transitions[k, j]``, and adds ``metrics[name][k]`` to each metric in expectation.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aoilp._runtime import checks
from aoilp._runtime.arrays import Floats, Ints, Sparse, csr_parts, frozen, unsigned
from aoilp.errors import InvalidInput
from aoilp.mdp import _arrays
from aoilp.mdp._policy import Policy, Rule
from aoilp.mdp._states import States, label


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

    def __init__(self, _parts: _arrays.Parts) -> None:
        if not isinstance(_parts, _arrays.Parts):
            raise InvalidInput("make an MDP with MDP.from_pairs, MDP.from_matrices or explore")
        self.states: States = _parts.states
        self.actions: tuple[Any, ...] = _parts.actions
        self.pair_state: Ints = frozen(_parts.pair_state)
        self.pair_action: Ints = frozen(_parts.pair_action)
        self.transitions: Sparse = _parts.transitions
        self.start: Floats = frozen(_parts.start)
        self.model: Any = None
        # The name and parameters of the model, which outlive it in a saved solution.
        self._model_name: str | None = None
        self._parameters: dict[str, Any] = {}
        # A large model keeps a metric that is only 0 or 1 in bytes.
        self._metrics = {name: frozen(values) for name, values in _parts.metrics.items()}
        self._baselines: dict[str, Callable[[MDP], Policy]] = {}
        # Set when the MDP leaves out some of its model's policies, so that its optimum only
        # bounds the model's.
        self._restriction: str | None = None
        self._start_states = unsigned(np.flatnonzero(self.start))
        # The pairs of state s are _pairs[_first[s]:_first[s + 1]].
        self._first, self._pairs = _arrays.group_by_state(self.pair_state, self.n_states)
        # Sweeps converge fastest when a state comes after its successors, and most numberings
        # put the successors later.
        self._order = unsigned(np.arange(self.n_states - 1, -1, -1, dtype=np.int32))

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
        return _AsFloats(self._metrics)

    @property
    def baselines(self) -> Mapping[str, Policy]:
        """The model's simple policies by name, each made when it is asked for."""
        return _Baselines(self)

    def with_metric(self, name: str, values: Callable[[Any, Any], float] | ArrayLike) -> MDP:
        """Return this MDP with one more metric: a function of state and action, or shape (L,)."""
        if name in self._metrics:
            raise InvalidInput(f"there is a metric {name!r} already; choose another name")
        if callable(values):
            amounts: list[Any] = [0.0] * self.n_pairs
            for number, state in enumerate(self.states):
                for pair in self._pairs_of(number):
                    amounts[pair] = values(state, self._action(pair))
            values = amounts
        result = copy.copy(self)
        checked = _arrays.checked_metric(name, values, self.n_pairs, self._describe)
        result._metrics = {**self._metrics, name: frozen(checked)}
        return result

    def with_baseline(self, name: str, rule: Rule) -> MDP:
        """Return this MDP with one more baseline; see `Policy.from_rule` for ``rule``."""
        result = copy.copy(self)
        result._baselines = {**self._baselines, name: _FromRule(rule)}
        return result

    def __repr__(self) -> str:
        return (
            f"<MDP: {self.n_states:,} states, {self.n_pairs:,} state-action pairs; "
            f"metrics {', '.join(self._metrics)}>"
        )

    @cached_property
    def _kernel_arrays(self) -> tuple[Ints, Ints, Ints, Ints, Floats]:
        return (self._first, self._pairs, *csr_parts(self.transitions))

    @cached_property
    def _one_each(self) -> Ints:
        """What takes the place of ``_first`` when every state has one chosen pair."""
        return unsigned(np.arange(self.n_states + 1, dtype=np.int32))

    @property
    def _numbers(self) -> Ints:
        return self._one_each[:-1]

    def _metric(self, name: object) -> Floats:
        return self.metrics[checks.one_of("metric", name, self._metrics)]

    def _pairs_of(self, number: int) -> list[int]:
        return self._pairs[self._first[number] : self._first[number + 1]].tolist()

    def _action(self, pair: int) -> Any:
        return self.actions[self.pair_action[pair]]

    def _describe(self, pair: int) -> str:
        state = self.states._label(int(self.pair_state[pair]))
        return f"state {state}, action {label(self._action(pair))}"

    def _per_state(self, per_pair: Floats) -> Floats:
        sums = np.bincount(self.pair_state, weights=per_pair, minlength=self.n_states)
        return sums.astype(np.float64, copy=False)

    def _from_start(self, per_state: Floats) -> float:
        return float(self.start[self._start_states] @ per_state[self._start_states])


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
        return self._mdp._baselines[name](self._mdp)

    def __contains__(self, name: object) -> bool:
        return name in self._mdp._baselines

    def __iter__(self) -> Iterator[str]:
        return iter(self._mdp._baselines)

    def __len__(self) -> int:
        return len(self._mdp._baselines)

    def __repr__(self) -> str:
        return f"<baselines: {', '.join(self) or 'none'}>"
