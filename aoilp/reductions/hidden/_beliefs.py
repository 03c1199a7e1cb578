"""Belief states of a partially observable MDP: distributions over the true states.

A policy on an MDP of beliefs is a finite-state controller. After each action it receives an
observation, and moves to one of the beliefs that have this observation. It draws that belief from
the MDP's transition probabilities, or from its own `moves` if it has them. If the observation had
probability 0 under its belief, it moves to a default belief for that observation.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from aoilp._runtime.arrays import Ints, Sparse
from aoilp.errors import InvalidInput
from aoilp.mdp import (
    MDP,
    Columns,
    CompactStates,
    Observations,
    Origin,
    features_of,
    label,
    layout_of,
    origin_of,
)

# Expected values that differ only by rounding should count as one value of a feature.
_DECIMALS = 9


@dataclass(frozen=True)
class Belief:
    """One belief: a probability for each true state, and the features that a rule can read."""

    number: int
    observation: Any
    probabilities: Mapping[Any, float] = field(compare=False, repr=False)
    features: Mapping[str, float] = field(compare=False)


class Beliefs(CompactStates):
    """Row n of ``probabilities`` is belief n, over the states of the MDP ``truth``.

    Attributes:
        seen: Each belief's observation, by number.
        defaults: The default belief of each observation.
        moves: The transitions that the controller follows, if they differ from the MDP's.
    """

    def __init__(
        self, truth: MDP, probabilities: Sparse, defaults: Ints, moves: Sparse | None = None
    ) -> None:
        super().__init__(probabilities.shape[0])
        self.truth, self.probabilities = truth, probabilities
        self.defaults, self.moves = defaults, moves
        self.observations: Observations = origin_of(truth).observations
        first_states = probabilities.indices[probabilities.indptr[:-1]]
        self.seen: Ints = self.observations.of_state[first_states]

    @property
    def origin(self) -> Origin:
        """The part of the true MDP's origin that also applies to the MDP of beliefs."""
        kept = ("name", "parameters", "meanings", "restriction", "observations")
        return Origin(**{name: getattr(origin_of(self.truth), name) for name in kept})

    def at(self, numbers: Ints) -> list[Any]:
        return [self._belief(number) for number in numbers.tolist()]

    def find(self, state: Any) -> int | None:
        is_known = isinstance(state, Belief) and 0 <= state.number < len(self)
        return state.number if is_known and state.features == self._features(state.number) else None

    def label_of(self, number: int) -> str:
        hidden = " ".join(f"{name}={self._table[name][number]:.4g}" for name in self.hidden)
        seen = label(self.observations.values[self.seen[number]])
        return f"belief {number}: sees {seen}" + f", expects {hidden}" * bool(hidden)

    def labels_of(self, numbers: Ints) -> list[str]:
        return list(map(self.label_of, numbers.tolist()))

    def same_as(self, other: Any) -> bool:
        return isinstance(other, Beliefs) and super().same_as(other)

    def fields(self, numbers: Ints | None = None) -> Columns:
        rows = slice(None) if numbers is None else numbers
        return {name: column[rows].copy() for name, column in self._table.items()}

    def fields_of(self, state: Any) -> dict[str, Any]:
        if not isinstance(state, Belief):
            raise InvalidInput(
                f"the model has hidden state, so a belief is needed here, not the state {state!r}; "
                "pass a belief such as best.mdp.states[0]"
            )
        return dict(state.features)

    @property
    def categories(self) -> dict[str, tuple[str, str]]:
        return self.truth.states.categories

    @cached_property
    def hidden(self) -> list[str]:  # type: ignore[override]
        """The features that the observation does not determine."""
        examples = self.observations.examples[self.observations.of_state]
        return [name for name, c in self._true_table.items() if not np.array_equal(c, c[examples])]

    @cached_property
    def _true_table(self) -> Columns:
        table = features_of(self.truth).table()
        for name, column in self.observations.table().items():
            if np.ptp(column + 0) and not any(np.array_equal(column, c) for c in table.values()):
                table[f"observed_{name}" if name in table else name] = column + 0
        return table

    @cached_property
    def _table(self) -> Columns:
        examples = self.observations.examples[self.seen]
        return {
            name: np.round(self.probabilities @ column, _DECIMALS)
            if name in self.hidden
            else column[examples]
            for name, column in self._true_table.items()
        }

    def _features(self, number: int) -> dict[str, float]:
        return {name: column[number].item() for name, column in self._table.items()}

    def _belief(self, number: int) -> Belief:
        row = slice(*self.probabilities.indptr[number : number + 2])
        states = self.truth.states.at(self.probabilities.indices[row])
        by_state = dict(zip(states, self.probabilities.data[row].tolist(), strict=True))
        return Belief(
            number, self.observations.values[self.seen[number]], by_state, self._features(number)
        )


class BeliefMDP(MDP):
    """An MDP whose states are beliefs. Its policies are controllers."""

    states: Beliefs

    def with_metric(self, name: str, values: Any) -> NoReturn:
        raise InvalidInput(
            "the states of this MDP are beliefs, so it cannot take a new metric; add the metric to "
            "the model's rules"
        )

    @property
    def _underlying(self) -> MDP:
        return self.states.truth

    def _underlying_pairs(self, pairs: Ints) -> Ints:
        """Return a pair of each belief's likeliest state, which has the belief's observation."""
        likeliest = self.states.probabilities[self.pair_state[pairs]].argmax(axis=1)
        layout = layout_of(self.states.truth)
        return layout.pairs[layout.first[likeliest]]


def beliefs_of(mdp: MDP) -> Beliefs:
    assert isinstance(mdp, BeliefMDP)
    return mdp.states


def on_beliefs(mdp: MDP, beliefs: Beliefs) -> BeliefMDP:
    """Return the MDP with the arrays of ``mdp``, and with these beliefs as its states."""
    layout = layout_of(mdp)
    return BeliefMDP(replace(layout.parts, states=beliefs, origin=beliefs.origin), layout)
