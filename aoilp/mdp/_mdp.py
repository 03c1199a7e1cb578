"""A finite Markov decision process, with one row per state-action pair, and its policies.

With S states and L pairs, pair k belongs to state ``pair_state[k]``, moves to state j with
probability ``transitions[k, j]``, and adds ``metrics[name][k]`` to each metric in expectation.
The two classes share a file because each refers to the other: ``mdp.baselines`` and ``policy.mdp``.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from aoilp._runtime import checks
from aoilp._runtime.arrays import Floats, Ints, Sparse, frozen
from aoilp._runtime.tolerances import PROBABILITY_SUM
from aoilp.errors import InvalidInput
from aoilp.mdp import _arrays, _matrices
from aoilp.mdp._fields import clipped
from aoilp.mdp._labels import label
from aoilp.mdp._layout import Layout, OnDemand, Parts, Unsaved
from aoilp.mdp._states import States
from aoilp.mdp._tabulate import (
    Rule,
    amounts_of_function,
    probabilities_of_rule,
    probabilities_state_by_state,
)


class MDP:
    """A finite MDP. Make one with `build`, `explore`, `from_pairs` or `from_matrices`.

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
        self._layout, self._origin = Layout(_parts, _like), _parts.origin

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
        parts = _arrays.from_pairs(pair_state, transitions, metrics, start, states, pair_actions)
        return cls(parts)

    @classmethod
    def from_matrices(
        cls,
        transitions: Any,
        metrics: Mapping[str, ArrayLike],
        start: int | ArrayLike = 0,
        *,
        first_axis: str | None = None,
    ) -> MDP:
        """Make an MDP with A actions. Unless some are forbidden, pair ``s * A + a`` is (s, a).

        Args:
            transitions: One dense or sparse matrix of shape (S, S) for each action, or an array of
                shape (S, A, S).
            metrics: For each name, an array of shape (S, A), or (S,) if actions do not matter.
                In the form of ``transitions``, it gives the amount of each transition.
                A reward of ``-inf`` or a cost of ``inf`` forbids the action in that state.
            start: A state's number, or a distribution of shape (S,).
            first_axis: ``"action"`` or ``"state"``. It is inferred from the shape unless S = A.
        """
        return cls(_matrices.from_matrices(transitions, metrics, start, first_axis))

    @property
    def n_states(self) -> int:
        return int(self.transitions.shape[1])

    @property
    def n_pairs(self) -> int:
        return int(self.transitions.shape[0])

    @property
    def metrics(self) -> Mapping[str, Floats]:
        """An array of shape (L,) for each metric: its expected amount in one slot."""
        return OnDemand("metric", self._layout.metrics, _as_floats)

    @property
    def baselines(self) -> Mapping[str, Policy]:
        """The model's simple policies by name, each made when it is asked for."""
        return OnDemand("baseline", self._layout.parts.baselines, lambda make: make(self))

    def with_metric(self, name: str, values: Callable[[Any, Any], float] | ArrayLike) -> MDP:
        """Return this MDP with one more metric: a function of state and action, or shape (L,)."""
        if name in self._layout.metrics:
            raise InvalidInput(f"there is a metric {name!r} already; choose another name")
        if callable(values):
            values = amounts_of_function(self._layout, values)
        checked = _arrays.checked_metric(name, values, self.n_pairs, self._layout.describe)
        return self._extended(metrics={**self._layout.metrics, name: checked})

    def with_baseline(self, name: str, rule: Rule) -> MDP:
        """Return this MDP with one more baseline; see `Policy.from_rule` for ``rule``."""
        return with_baselines(self, {name: partial(Policy.from_rule, rule=rule)})

    def _extended(self, **changes: Any) -> MDP:
        """Return a changed MDP. It loses its blueprint, which would not rebuild the changes."""
        return with_parts(self, origin=replace(self._origin, blueprint=Unsaved()), **changes)

    def _made_of(self, parts: Parts) -> MDP:
        return type(self)(parts, self._layout)

    @property
    def _underlying(self) -> MDP:
        """The model's own MDP, from which a reduction may have derived this one."""
        return self

    def _underlying_pairs(self, pairs: Ints) -> Ints:
        """Return the pair of `_underlying` that each of these pairs takes."""
        return pairs

    def __repr__(self) -> str:
        return (
            f"<MDP: {self.n_states:,} states, {self.n_pairs:,} state-action pairs; "
            f"metrics {', '.join(self.metrics)}>"
        )


class Policy:
    """A stationary policy of ``mdp``; ``policy[state]`` gives ``{action: probability}``.

    Attributes:
        probabilities: Shape (L,), the probability of each pair's action in its state.
    """

    def __init__(self, mdp: MDP, probabilities: ArrayLike) -> None:
        mdp, given = checked_mdp(mdp), _arrays.numbers("probabilities", probabilities)
        if given.shape != (mdp.n_pairs,):
            raise InvalidInput(
                f"probabilities has shape {given.shape}, but the MDP has {mdp.n_pairs} "
                "state-action pairs"
            )
        for pair in np.flatnonzero(~(given >= 0))[:1]:
            raise InvalidInput(
                f"{mdp._layout.describe(int(pair))}: the probability is {given[pair]}; "
                "it must be from 0 to 1"
            )
        sums = mdp._layout.per_state(given)
        for state in np.flatnonzero(abs(sums - 1) > PROBABILITY_SUM)[:1]:
            raise InvalidInput(
                f"state {mdp.states.label_of(int(state))}: the probabilities of the actions sum to "
                f"{sums[state]:.12g}; they must sum to 1"
            )
        self.mdp = mdp
        self.probabilities: Floats = frozen(given / sums[mdp.pair_state])

    @classmethod
    def from_rule(cls, mdp: MDP, rule: Rule) -> Policy:
        """Make the policy in which ``rule(state)`` is an action or ``{action: probability}``.

        If the MDP was built from rules on arrays, ``rule`` may be written on arrays too.
        """
        return cls(mdp, probabilities_of_rule(checked_mdp(mdp)._layout, rule))

    def __getitem__(self, state: Any) -> dict[Any, float]:
        if (number := number_of(self.mdp, state)) is None:
            raise InvalidInput(
                f"the policy has no action for {state!r}, because that is not a state of its MDP, "
                f"whose states look like {self.mdp.states[0]!r}. If it is a state of a larger "
                "model, pass a function of the state that covers it in place of the policy"
            )
        return self._actions_at(number)

    @property
    def randomized(self) -> dict[Any, dict[Any, float]]:
        """The states in which the policy randomises, each with ``{action: probability}``."""
        return {self.mdp.states[n]: self._actions_at(n) for n in self._randomized_states()}

    def extended_to(self, mdp: MDP) -> Policy:
        """Return this policy on another MDP. In states that it lacks, the first action is taken.

        A warning says so if such a state can be reached from the start.
        """
        extended, reached = extension(self, checked_mdp(mdp))
        if len(reached):
            warnings.warn(
                f"the policy reaches states for which it was not made, such as "
                f"{mdp.states.label_of(int(reached[0]))}, and takes the first allowed action "
                "there; to choose the action, pass a function of the state in place of the policy",
                stacklevel=2,
            )
        return extended

    def _actions_at(self, number: int) -> dict[Any, float]:
        layout, probabilities = self.mdp._layout, self.probabilities
        pairs = (pair for pair in layout.pairs_of(number) if probabilities[pair] > 0)
        return {layout.action_of(pair): float(probabilities[pair]) for pair in pairs}

    def _randomized_states(self) -> list[int]:
        is_drawn = (self.probabilities > 0) & (self.probabilities < 1)
        return np.unique(self.mdp.pair_state[is_drawn]).tolist()

    def __repr__(self) -> str:
        count = len(self._randomized_states())
        kind = f"randomized in {count:,}" if count else "deterministic"
        return f"<Policy on {self.mdp.n_states:,} states, {kind}>"


def extension(policy: Policy, mdp: MDP) -> tuple[Policy, Ints]:
    """Return `Policy.extended_to`, and the states that it reaches among those ``policy`` lacks."""
    from scipy.sparse.csgraph import dijkstra

    # A file keeps some actions only as their text.
    same = {label(a): a for a in mdp.actions if a not in policy.mdp.actions}
    layout, is_lacking = mdp._layout, np.zeros(mdp.n_states, dtype=bool)

    def rule(state: Any) -> Any:
        if (own := number_of(policy.mdp, state)) is None:
            is_lacking[number := mdp.states.index(state)] = True
            return layout.action_of(layout.pairs_of(number)[0])
        return {same.get(action, action): p for action, p in policy._actions_at(own).items()}

    extended = Policy(mdp, probabilities_state_by_state(layout, rule))
    if is_lacking.all():
        raise InvalidInput(
            f"the policy's states look like {policy.mdp.states[0]!r}, and this MDP has none of "
            f"them; its states look like {mdp.states[0]!r}. A controller, or a policy with a "
            "horizon, is not a policy of the true states alone; to run one, use evaluate"
        )
    used = np.flatnonzero(extended.probabilities)
    choices = np.ones(len(used)), (mdp.pair_state[used], used.astype(mdp.pair_state.dtype))
    moves = sparse.csr_array(choices, shape=(mdp.n_states, mdp.n_pairs)) @ mdp.transitions
    distances = dijkstra(moves, indices=np.flatnonzero(mdp.start), unweighted=True, min_only=True)
    return extended, np.flatnonzero(is_lacking & np.isfinite(distances))


def with_parts(mdp: MDP, **changes: Any) -> MDP:
    """Return an MDP of the same kind and pairs, with some of its `Parts` replaced."""
    return mdp._made_of(replace(mdp._layout.parts, **changes))


def with_baselines(mdp: MDP, baselines: Mapping[str, Callable[[MDP], Policy]]) -> MDP:
    """Return the MDP with more baselines, each given as a function from the MDP to the policy."""
    return mdp._extended(baselines={**mdp._layout.parts.baselines, **baselines})


def underlying(mdp: MDP) -> MDP:
    """Return the model's own MDP: without the slot, the beliefs or a controller's memory."""
    return mdp._underlying


def underlying_pairs(mdp: MDP, pairs: Ints) -> Ints:
    return mdp._underlying_pairs(pairs)


def number_of(mdp: MDP, state: Any) -> int | None:
    """Return a state's number, or None. The state is first clipped to the caps that aoilp chose."""
    return mdp.states.find(clipped(state, mdp._origin.caps))


def checked_mdp(mdp: object) -> MDP:
    if not isinstance(mdp, MDP):
        raise InvalidInput(
            f"a Policy lists its states, so mdp must be an MDP, not a {type(mdp).__name__}; use "
            "aoilp.solve(model).mdp. Or pass the model to evaluate or simulate, with a function "
            "of the state as the policy"
        )
    return mdp


def metric_of(mdp: MDP, name: object) -> Floats:
    return mdp.metrics[checks.one_of("metric", name, mdp.metrics)]


def _as_floats(amounts: Any) -> Floats:
    return frozen(amounts.astype(np.float64, copy=False))
