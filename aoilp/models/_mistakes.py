"""Mistakes in a model's members. Those in its rules are in `aoilp.exploration`."""

from __future__ import annotations

import dataclasses
import dis
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from types import CodeType
from typing import Any

from aoilp._runtime.failures import attempt
from aoilp.errors import InvalidInput
from aoilp.exploration import (
    Draws,
    are_alike,
    is_compared_by_identity,
    is_one_slip_apart,
    leaves,
    mistakes_in_policy,
    mistakes_in_rules,
    reachable,
    spread_states,
    warn_of,
)
from aoilp.mdp import MDP
from aoilp.models._members import baseline_rules, has_rules, start_states
from aoilp.models._protocol import Composite, Model

_METHODS = [name for name in vars(Model) if not name.startswith("_")]
# The types that each optional member may have, if it is not a method.
_TYPES: dict[str, Any] = dict.fromkeys(_METHODS, ()) | dict.fromkeys(Model.__annotations__, Mapping)
_TYPES |= {"vectorized": int, "max_states": int, "state_legend": str}
_TYPES |= {"fixed_caps": Collection, "baseline_names": Collection}
# Names that are more than one slip from a member's.
_OTHER_NAMES = {
    "observation": r"obs(erv(e[sdr]?|ables?|edstate|ations?(fn|func|function|model|of|probs)))?",
    "vectorized": r"vectori[sz](e|ation)",
}
_NOISE = "For a noisy observation, add a field to the state that holds what was reported"


class ModelChecker:
    """Make this before the model is built, so that it sees the draws of the build."""

    def __init__(self, model: Any, name: str, parameters: Collection[str]) -> None:
        self._model, self._name, self._parameters = model, name, parameters
        self._draws = Draws(model)

    def check(self, mdp: MDP, far: Sequence[Any]) -> None:
        """Raise for what is certainly wrong, and give one warning for all that may be."""
        model = self._model
        if isinstance(model, MDP | Composite):
            return
        found = list(self._ignored_members())
        if has_rules(model):
            found += [*mistakes_in_rules(mdp, self._draws, far), *self._random_start()]
            for name, rule in baseline_rules(model).items():
                found += mistakes_in_policy(mdp, rule, f"the baseline {name}")
        if callable(getattr(model, "observation", None)):
            found += self._unsteady_observation(mdp)
        warn_of(found)

    def _ignored_members(self) -> Iterator[str]:
        model, name = self._model, self._name
        given = getattr(model, "observation", None)
        if not callable(given) and "observation" not in self._parameters and given:
            yield (
                f"{name}.observation is not a method, so aoilp assumes that the controller sees "
                "the whole state; to hide part of the state, write a method "
                "observation(self, state)"
            )
        lacking = [member for member in _TYPES if not hasattr(model, member)]
        for own in (each for each in dir(model) if each[0] != "_" and each not in _TYPES):
            for member in (each for each in lacking if _resembles(own, each)):
                value = attempt(getattr, model, own)
                fits = callable(value) or isinstance(value, _TYPES[member])
                if fits and not self._uses(own):
                    yield (
                        f"aoilp ignores {name}.{own}, and the model does not use it. If you meant "
                        f"the member {member}, give it exactly that name; if not, call it _{own}"
                    )

    def _uses(self, attribute: str) -> bool:
        """Say whether the model's code reads an attribute, or may read it as an argument."""
        if attribute in self._parameters and not dataclasses.is_dataclass(self._model):
            return True
        codes = (each for each in reachable(self._model) if isinstance(each, CodeType))
        return any(
            step.argval == attribute and step.opname in ("LOAD_ATTR", "LOAD_METHOD", "LOAD_CONST")
            for code in codes
            if code.co_name not in ("__eq__", "__hash__", "__repr__")  # these read every field
            for step in dis.get_instructions(code)
        )

    def _random_start(self) -> Iterator[str]:
        first, second, has_drawn = self._draws.twice(lambda: start_states(self._model))
        if has_drawn or not are_alike(first, second):
            yield (
                f"{self._name}.start draws random numbers, and aoilp keeps one draw as if it were "
                "certain. Give each start state with its probability, as in {1: 0.5, 2: 0.5}"
            )

    def _unsteady_observation(self, mdp: MDP) -> Iterator[str]:
        states, observation = spread_states(mdp), self._model.observation
        first, second, has_drawn = self._draws.twice(lambda: tuple(map(observation, states)))
        if kind := _new_object(first, second):
            raise InvalidInput(
                f"{self._name}.observation gives a new {kind} each time, which equals nothing but "
                "itself, so the controller could tell all states apart. Return a number, a tuple "
                f"or a frozen dataclass, as in: return state.age. {_NOISE}"
            )
        if has_drawn or not are_alike(first, second):
            yield (
                f"{self._name}.observation draws random numbers, or answers differently when it is "
                f"called again. aoilp keeps one answer for each state. {_NOISE}"
            )


def _new_object(first: tuple[Any, ...], second: tuple[Any, ...]) -> str | None:
    """Return the type of a part of one answer that equals only itself, and the other lacks."""
    shared = set(map(id, leaves(second)))
    new = (p for p in leaves(first) if is_compared_by_identity(p) and id(p) not in shared)
    return next((type(part).__name__ for part in new), None)


def _resembles(own: str, member: str) -> bool:
    plain = re.sub("^(get|is)_", "", own.lower()).replace("_", "")
    meant = member.replace("_", "")
    if plain == meant or re.fullmatch(_OTHER_NAMES.get(member, meant), plain):
        return True
    # One slip from a short name is often another word, as older is from order.
    return len(meant) > 5 and is_one_slip_apart(plain, meant)
