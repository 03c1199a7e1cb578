"""A model together with its parameter values and caps: everything needed to build its MDP."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from aoilp._runtime import watch
from aoilp.errors import InvalidInput
from aoilp.exploration import EndlessFields, steps_beyond
from aoilp.mdp import MDP, Caps, Field, Unsaved, layout_of, origin_of, with_parts
from aoilp.models._family import Family
from aoilp.models._members import can_be_capped, mdp_of, parameters_of, start_of
from aoilp.models._mistakes import ModelChecker
from aoilp.models._protocol import Builder, Rules

# The initial cap when 1, 2, 3 or more fields need one. The first MDP then has about 1,000 states.
_FIRST_CAPS = (32, 16, 10, 6)


class Built(NamedTuple):
    """A blueprint and the MDP that was built from it."""

    blueprint: "Blueprint"
    mdp: MDP


@dataclass(frozen=True)
class Blueprint:
    """The recipe for one MDP, which can be built again with other parameters or caps.

    Attributes:
        model: The model object, made with the values in ``parameters``.
        family: Makes the same model with other parameters. None if that is not possible.
        caps: The caps that aoilp chose for fields that the rules let grow without end.
        grows: Whether the caps in the model's rules are to be raised too.
        named_caps: The parameters that the user has declared to be caps.
        following: A policy, as a function of the state. If there are ``caps``, the MDP has only the
            actions that this policy takes.
        metrics: The MDP has these metrics even if they are 0 in every state within the caps.
        finish: A function that is applied to each MDP after it is built.
        horizon: If it is set, the rules are explored only for this many slots.
    """

    model: Any
    name: str
    parameters: Mapping[str, Any]
    family: Family | None
    memory_limit: float | str | None = None
    caps: Caps = field(default_factory=dict)
    grows: bool = False
    named_caps: tuple[str, ...] = ()
    following: Callable[[Any], Any] | None = None
    metrics: tuple[str, ...] = ()
    finish: Callable[[MDP], MDP] | None = None
    horizon: int | None = None

    @classmethod
    def of(cls, model: Any, memory_limit: float | str | None = None) -> "Blueprint":
        """Return the blueprint of a model, or of the model that a class or function makes."""
        if isinstance(model, Blueprint):
            return model
        if isinstance(model, type | partial) or inspect.isroutine(model):
            return cls.in_family(Family(model), {}, memory_limit)
        family = None
        with suppress(InvalidInput):
            family = Family(model)
        return cls(model, type(model).__name__, parameters_of(model) or {}, family, memory_limit)

    @classmethod
    def in_family(
        cls, family: Family, given: Mapping[str, Any], memory_limit: float | str | None = None
    ) -> "Blueprint":
        return cls(family.make(given), family.name, family.complete(given), family, memory_limit)

    def with_parameter(self, name: str, value: Any) -> "Blueprint":
        assert self.family
        parameters = {**self.parameters, name: value}
        return replace(self, model=self.family.make(parameters), parameters=parameters)

    def build(self) -> MDP:
        """Return the MDP, or raise `EndlessFields` if more caps are needed.

        The first build also looks for mistakes, and for metrics that begin beyond the caps.
        """
        checker = None if self.metrics else ModelChecker(self.model, self.name, self.parameters)
        mdp = mdp_of(
            *(self.model, self.name, self.memory_limit, self.caps),
            following=self.following if self.caps else None,
            horizon=self.horizon,
            parameters=self.parameters,
            family=Unsaved(self.family),
            named_caps=self.named_caps,
        )
        known = layout_of(mdp).metrics
        names = dict.fromkeys([*self.metrics, *known])
        far = [] if self.metrics else list(steps_beyond(mdp, mdp.states[-1]))
        names |= {name: None for _, step in far for name in step.amounts}
        metrics = {name: known[name] if name in known else np.zeros(mdp.n_pairs) for name in names}
        mdp = with_parts(mdp, metrics=metrics)
        if checker:
            checker.check(mdp, [state for state, _ in far])
        mdp = self.finish(mdp) if self.finish else mdp
        again = replace(self, metrics=tuple(names))
        return with_parts(mdp, origin=replace(origin_of(mdp), blueprint=Unsaved(again)))

    def build_with_caps(self) -> Built:
        """Build the MDP, with an initial cap on each field that turns out to need one."""
        blueprint, fields = self, list[Field]()
        while True:
            try:
                mdp = blueprint.build()
                return Built(origin_of(mdp).blueprint.value, mdp)
            except EndlessFields as endless:
                if not can_be_capped(self.model):
                    raise
                fields += endless.fields
            first = _FIRST_CAPS[min(len(self.caps) + len(fields), len(_FIRST_CAPS)) - 1]
            caps = {each: max(first, 2 * start_of(self.model, each)) for each in fields}
            blueprint = replace(self, caps={**self.caps, **caps})


def build(
    model: Rules | Builder | Callable[..., Any],
    *,
    memory_limit: float | str | None = None,
    time_limit: float | None = None,
) -> MDP:
    """Return the MDP of a model, with its baselines, features and parameters.

    Args:
        model: An object with ``start``, ``actions`` and ``transitions``, or with ``build``. If it
            is a class, its default parameters are used.
        memory_limit: Raise `ModelTooLarge` if building and solving would need more memory than
            this, in bytes or as text such as ``"4GB"``. The default is the memory available.
        time_limit: In seconds.

    Raises:
        ModelTooLarge: If the model is too large, or if a field grows without end. `solve` accepts
            a model with such a field, and chooses a cap for it.

    >>> import aoilp
    >>> list(aoilp.build(aoilp.SharedQueue(queue_size=2)).baselines)
    ['zero_wait', 'max_sampling', 'never_sample']
    """
    if isinstance(model, MDP):
        return model
    with watch.limited(time_limit):
        return Blueprint.of(model, memory_limit).build()
