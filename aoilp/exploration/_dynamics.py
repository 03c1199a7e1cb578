"""The outcomes of one slot in a few given states, from a model's rules or an MDP's matrices."""

import math
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from aoilp.errors import InvalidInput
from aoilp.exploration._array_rules import ArrayRules
from aoilp.mdp import Layout, StateType, label


class Step(NamedTuple):
    """What one action does: the probability of each successor, and the expected amounts."""

    successors: dict[Hashable, float]
    amounts: dict[str, float]

    def add(self, probability: float, successor: Hashable, amounts: Mapping[str, Any]) -> None:
        if probability > 0:
            self.successors[successor] = self.successors.get(successor, 0.0) + probability
            for name, amount in amounts.items():
                self.amounts[name] = self.amounts.get(name, 0.0) + probability * amount

    @property
    def is_finite(self) -> bool:
        return all(map(math.isfinite, self.amounts.values()))


Steps: TypeAlias = dict[Hashable, Step]


@dataclass(frozen=True)
class Dynamics:
    """A model's rules, plain or vectorised. They may be called at unreachable states."""

    actions: Callable[[Any], Any]
    transitions: Callable[[Any, Any], Any]
    vectorized: bool

    def steps(self, states: Sequence[Any], only: Sequence[Hashable] | None = None) -> list[Steps]:
        """Return for each state the step of each allowed action, or of those among ``only``."""
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            if self.vectorized:
                return self._in_one_batch(states, only)
            return [self._of_state(state, only) for state in states]

    def following(self, rule: Callable[[Any], Any]) -> "Dynamics":
        """Return these rules with only the actions that ``rule`` may take."""

        def taken(state: Any) -> list[Any]:
            answer = rule(state)
            if isinstance(answer, Mapping):
                return [action for action, probability in answer.items() if probability]
            return [answer.item() if isinstance(answer, np.ndarray) else answer]

        def in_one_state(state: Any) -> list[Any]:
            # A forbidden choice is left for `Policy.from_rule` to report.
            allowed, wanted = list(allowed_actions(state, self.actions(state))), taken(state)
            return [action for action in allowed if action in wanted] or allowed

        def in_a_batch(batch: Any) -> dict[Any, Any]:
            columns = batch if isinstance(batch, tuple) else (batch,)
            rows = zip(*(column.tolist() for column in columns), strict=True)
            wanted = [taken(_like(batch, row)) for row in rows]
            answer = self.actions(batch)
            masks = answer if isinstance(answer, Mapping) else dict.fromkeys(answer, True)
            masks = {action: np.asarray(mask, dtype=bool) for action, mask in masks.items()}
            kept = {a: mask & np.array([a in own for own in wanted]) for a, mask in masks.items()}
            has_none = ~np.any(list(kept.values()), axis=0)
            return {action: kept[action] | (mask & has_none) for action, mask in masks.items()}

        return replace(self, actions=in_a_batch if self.vectorized else in_one_state)

    def _of_state(self, state: Any, only: Sequence[Hashable] | None) -> Steps:
        steps: Steps = {}
        for action in allowed_actions(state, self.actions(state)):
            if only is None or action in only:
                step = steps[action] = Step({}, {})
                for outcome in self.transitions(state, action):
                    step.add(*outcome)
        return steps

    def _in_one_batch(self, states: Sequence[Any], only: Sequence[Hashable] | None) -> list[Steps]:
        kind = StateType(states[0])
        rules = ArrayRules(kind, self.actions, self.transitions)
        found: list[Steps] = [{} for _ in states]
        every = np.array([kind.split(state) for state in states], dtype=np.int64)
        for action, places, probabilities, successors, amounts in rules.outcomes(every, only):
            columns = np.empty((len(places), len(amounts)))
            for place, amount in enumerate(amounts.values()):
                columns[:, place] = amount
            lines = (array.tolist() for array in (places, probabilities, successors, columns))
            for place, probability, successor, own in zip(*lines, strict=True):
                step = found[place].setdefault(action, Step({}, {}))
                step.add(probability, kind.make(successor), dict(zip(amounts, own, strict=True)))
        return found


def allowed_actions(state: Any, answer: Any) -> Iterable[Any]:
    if isinstance(answer, dict) and all(isinstance(m, bool | np.bool_) for m in answer.values()):
        return [action for action, is_allowed in answer.items() if is_allowed]
    if isinstance(answer, str) or not isinstance(answer, Iterable):
        raise InvalidInput(
            f"state {label(state)}: actions must yield or list the allowed actions; "
            f"it returned {answer!r}"
        )
    return answer


def leaves(state: Any) -> Iterator[Any]:
    """Yield the innermost parts by which a state is compared."""
    if is_dataclass(state) and type(state).__eq__ is not object.__eq__:
        state = tuple(getattr(state, f.name) for f in fields(state) if f.compare and f.init)
    if isinstance(state, tuple | frozenset):
        for part in state:
            yield from leaves(part)
    else:
        yield state


def _like(batch: Any, row: tuple[int, ...]) -> Any:
    return tuple.__new__(type(batch), row) if isinstance(batch, tuple) else row[0]


def listed_steps(layout: Layout, state: Any) -> Steps:
    """Return the steps that an MDP's matrices hold for a state, or none if it lacks that state."""
    states, matrix = layout.parts.states, layout.parts.transitions
    steps: Steps = {}
    for pair in [] if (number := states.find(state)) is None else layout.pairs_of(number):
        row = slice(matrix.indptr[pair], matrix.indptr[pair + 1])
        steps[layout.action_of(pair)] = Step(
            dict(zip(states.at(matrix.indices[row]), matrix.data[row].tolist(), strict=True)),
            {name: float(amounts[pair]) for name, amounts in layout.metrics.items()},
        )
    return steps
