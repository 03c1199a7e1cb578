"""`joint`: a few sources as one MDP, or as one model whose caps aoilp can choose."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.text import counted
from aoilp._runtime.tolerances import LIMIT_ROUNDING
from aoilp.errors import ModelTooLarge
from aoilp.exploration import Dynamics, EndlessFields, Step, Steps, listed_steps
from aoilp.fleets._fleet import checked_limits, checked_sources, listed_sources, with_all_metrics
from aoilp.fleets._product import Product
from aoilp.mdp import MDP, Caps, Field, Unsaved, layout_of, origin_of, read_fields, with_parts
from aoilp.models import Blueprint, Composite, can_be_capped, start_of


def joint(
    mdps: Iterable[MDP | Any],
    limits: Mapping[str, float] | None = None,
    *,
    memory_limit: float | str | None = None,
    time_limit: float | None = None,
) -> Any:
    """Return the exact MDP of sources that move independently and share ``limits``.

    If a source is a model, the result is a model too, so that `solve` can choose its caps. Its MDP
    is then built, and the errors below are raised, by the function that it is given to.

    A state is a tuple of the sources' states, and an action a tuple of their actions. Each metric
    is summed, with 0 for a source that lacks it. An action is left out if it exceeds a limit, or
    may lead to a slot in which every action does. So is a state that has no action left.
    That holds beyond a horizon too, unless no model is forced to act within the horizon.

    Raises:
        Infeasible: If no policy meets the limits in every slot.
        ModelTooLarge: Before building, if the product would not fit in memory.
    """
    sources = listed_sources(mdps)
    if not all(isinstance(source, MDP) for source in sources):
        return JointModel(sources, limits, memory_limit, time_limit)
    with watch.limited(time_limit, memory_limit):
        return _product(sources, limits)


def _product(mdps: Sequence[MDP], limits: Mapping[str, float] | None) -> MDP:
    sources = with_all_metrics(checked_sources(mdps))
    return Product(sources, checked_limits(sources, limits)).build().mdp


class JointModel(Composite):
    """Made by `joint`. Its MDP is the product of the sources' MDPs, each with its own caps."""

    def __init__(
        self,
        sources: Sequence[Any],
        limits: Mapping[str, float] | None,
        memory_limit: float | str | None,
        time_limit: float | None,
    ) -> None:
        self._sources = [each if isinstance(each, MDP) else Blueprint.of(each) for each in sources]
        self._limits, self._memory_limit, self._time_limit = limits, memory_limit, time_limit
        self._fields: dict[Field, Field] = {}  # each endless joint field, and that of its source

    def build_within(
        self, caps: Caps, horizon: int | None, memory_limit: float | str | None
    ) -> MDP:
        with watch.limited(self._time_limit, self._memory_limit), watch.limited(None, memory_limit):
            numbers = range(len(self._sources))
            mdps = [self._source_within(number, caps, horizon) for number in numbers]
            if horizon and _may_have_dead_ends(mdps, self._limits):
                # Finding them needs the true successors, which the last slot's states lack.
                mdps = [self._source_within(number, caps, None) for number in numbers]
            mdp = _product(mdps, self._limits)
        fixed = [
            _joint_field(number, field).name
            for number, each in enumerate(mdps)
            for field in read_fields([each.states[0]])
            if field.name in origin_of(each).fixed_caps
        ]
        rules = _JointRules(mdps, self._limits or {})
        origin = replace(
            origin_of(mdp),
            caps=dict(caps),
            fixed_caps=tuple(fixed),
            dynamics=Unsaved(Dynamics(rules.actions, rules.transitions, vectorized=False)),
        )
        return with_parts(mdp, origin=origin)

    def _source_within(self, number: int, caps: Caps, horizon: int | None) -> MDP:
        if isinstance(source := self._sources[number], MDP):
            return source
        own = {
            field: caps[each]
            for each, field in self._fields.items()
            if each in caps and each.path[0] == number
        }
        try:
            return replace(source, caps=own, horizon=horizon).build()
        except EndlessFields as error:
            found = {_joint_field(number, field): field for field in error.fields}
            self._fields |= found
            if not can_be_capped(source.model):
                raise ModelTooLarge(f"source {number}: {error}") from None
            raise EndlessFields(f"source {number}: {error}", fields=list(found)) from None

    def start_level(self, field: Field) -> int:
        source = self._sources[int(field.path[0])]
        return start_of(source.model, self._fields[field])

    def __repr__(self) -> str:
        return f"<joint model of {counted(len(self._sources), 'source')}>"


def _may_have_dead_ends(mdps: Sequence[MDP], limits: Mapping[str, float] | None) -> bool:
    """Say whether a source has a state in which every action exceeds an equal share of a limit."""
    sources = with_all_metrics(mdps)
    checked = checked_limits(sources, limits)
    for mdp in sources:
        fits = np.ones(mdp.n_pairs)
        for limit in checked:
            fits *= mdp.metrics[limit.metric] <= limit.level / len(sources)
        if not layout_of(mdp).per_state(fits).all():
            return True
    return False


def _joint_field(number: int, field: Field) -> Field:
    """Return a source's field as one of the joint state, named as by `read_fields`."""
    is_named = field.path and not re.match(r"state_\d", field.name)
    name = f"state_{number}" + (f"_{field.name}" if is_named else field.name.removeprefix("state"))
    return replace(field, name=name, path=(number, *field.path))


class _JointRules:
    """The joint rules, one state at a time. They show what would happen beyond the caps."""

    def __init__(self, mdps: Sequence[MDP], limits: Mapping[str, float]) -> None:
        self._mdps, self._limits = mdps, limits
        self._steps = lru_cache(maxsize=1)(self._steps_of_sources)

    def actions(self, state: tuple[Any, ...]) -> list[tuple[Any, ...]]:
        def meets_limits(action: tuple[Any, ...]) -> bool:
            amounts = self._amounts(state, action)
            return all(
                amounts.get(k, 0) <= v + LIMIT_ROUNDING * abs(v) for k, v in self._limits.items()
            )

        return list(filter(meets_limits, product(*self._steps(state))))

    def transitions(self, state: tuple[Any, ...], action: tuple[Any, ...]) -> Iterator[Any]:
        amounts = self._amounts(state, action)
        for each in product(*(step.successors.items() for step in self._taken(state, action))):
            successors, probabilities = zip(*each, strict=True)
            yield math.prod(probabilities), successors, amounts

    def _amounts(self, state: tuple[Any, ...], action: tuple[Any, ...]) -> dict[str, float]:
        summed: dict[str, float] = {}
        for step in self._taken(state, action):
            for name, amount in step.amounts.items():
                summed[name] = summed.get(name, 0.0) + amount
        return summed

    def _taken(self, state: tuple[Any, ...], action: tuple[Any, ...]) -> list[Step]:
        return [steps[own] for steps, own in zip(self._steps(state), action, strict=True)]

    def _steps_of_sources(self, state: tuple[Any, ...]) -> list[Steps]:
        return [
            rules.steps([own])[0]
            if (rules := origin_of(mdp).dynamics.value)
            else listed_steps(layout_of(mdp), own)
            for mdp, own in zip(self._mdps, state, strict=True)
        ]
