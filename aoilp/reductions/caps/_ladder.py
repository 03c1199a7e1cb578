"""Building a model again with higher caps: how far each step goes, and how far is far enough.

Every step raises every cap, since a cap that the policy never comes near may be the very reason
that it does not.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from aoilp.mdp import MDP, Field, layout_of
from aoilp.models import Blueprint, Built
from aoilp.problems import Problem
from aoilp.reductions.caps._beyond import is_better_beyond
from aoilp.reductions.caps._cap import Cap, chosen_caps, spread_over
from aoilp.reductions.caps._detection import cap_parameters, caps_of
from aoilp.reductions.caps._parameters import scaled, size_of

# What is raised: a field whose cap aoilp chose, or the parameter that sets a cap in the rules.
Setting: TypeAlias = Field | str

# Caps are far enough to be compared with lower ones if all reach the first number, or if the MDP
# has the second number of states.
_FAR_LEVEL, _FAR_STATES = 512, 4_000
# A single cap must reach the first number in any case, unless the MDP has the second.
_LEAST_LEVEL, _MANY_STATES = 128, 50_000
# A step multiplies the states by the first number, or by the second once they are far enough.
_QUICK_GROWTH, _GROWTH = 4.0, 2.0
# The factor for a cap that the policy does not reach, while others need to rise.
_LEAST_FACTOR = 1.125
# If the amounts in the upper half of the states span more than the first factor, steps are short.
# At the second, higher caps would only take them beyond what an LP solver can handle.
_STEEP, _TOO_STEEP = 20.0, 1e5


@dataclass(frozen=True)
class Rung:
    """A model at some caps.

    Attributes:
        parameters: The parameters that are raised, beside the caps that aoilp chose.
        metrics: The metrics that the problem names.
        optimized: The problem, if its best policy is sought. Its own MDP is not used.
        power: In the last step, the states grew as the product of the caps to this power.
        factor: The greatest factor by which that step raised a cap.
    """

    blueprint: Blueprint
    mdp: MDP
    parameters: tuple[str, ...]
    metrics: tuple[str, ...]
    optimized: Problem | None = None
    power: float = 1.0
    factor: float = math.inf

    @classmethod
    def first(cls, blueprint: Blueprint, mdp: MDP, metrics: Sequence[str]) -> "Rung":
        """If the blueprint grows, the parameters are those that it names, or else all caps."""
        names = blueprint.named_caps or (cap_parameters(mdp) if blueprint.grows else ())
        return cls(blueprint, mdp, names, tuple(metrics))

    @property
    def levels(self) -> dict[Setting, float]:
        own = {name: size_of(self.blueprint.parameters[name]) for name in self.parameters}
        return {**self.blueprint.caps, **own}  # type: ignore[dict-item]

    @property
    def caps(self) -> list[Cap]:
        """The caps of the MDP that the settings control."""
        if not self.parameters:
            return chosen_caps(self.mdp)
        return [cap for cap in caps_of(self.mdp) if setting_of(cap) in self.levels]

    def is_far(self, states: int) -> bool:
        """``states`` is the number in all MDPs that are solved together with this one."""
        levels = self.levels.values()
        if states >= _MANY_STATES or self._steepness >= _TOO_STEEP:
            return True
        is_large = states >= _FAR_STATES and (len(self.caps) > 1 or min(levels) >= _LEAST_LEVEL)
        return (is_large or min(levels) >= _FAR_LEVEL) and not self.is_better_beyond

    @cached_property
    def is_better_beyond(self) -> bool:
        """Amounts that are too steep are not followed, since they would soon overflow."""
        if not self.optimized or self._steepness >= _TOO_STEEP:
            return False
        return is_better_beyond(self.optimized, self.mdp, self.caps)

    def higher(self, is_quick: bool, reached: Collection[Cap] = (), effort: float = 1.0) -> "Rung":
        """Take a step, or a share of one. If some caps are ``reached``, it is mostly in them."""
        levels = self.levels
        busy = levels.keys() & map(setting_of, reached) or levels
        growth = _QUICK_GROWTH if is_quick and self._steepness < _STEEP else _GROWTH
        # Nothing is known of a parameter before its first step, and the states may grow as a high
        # power of it. A field that grows geometrically has a power near 0.
        most = _GROWTH if self.parameters and self.factor == math.inf else self.factor**2
        factor = min(growth ** (1 / (self.power * len(busy))), max(most, growth)) ** effort
        factors = {each: factor if each in busy else min(factor, _LEAST_FACTOR) for each in levels}
        built = self.rescaled(factors)
        exponent = math.log(built.mdp.n_states / self.mdp.n_states)
        power = max(exponent / sum(map(math.log, factors.values())), 0.1)
        return replace(self, blueprint=built.blueprint, mdp=built.mdp, power=power, factor=factor)

    def rescaled(self, factors: Mapping[Setting, float]) -> Built:
        caps = {field: scaled(cap, factors[field]) for field, cap in self.blueprint.caps.items()}
        blueprint = replace(self.blueprint, caps=caps)
        for name in self.parameters:
            blueprint = blueprint.with_parameter(
                name, scaled(blueprint.parameters[name], factors[name])
            )
        # If a raised parameter makes the model too large, fail rather than cap its field again.
        return (
            Built(blueprint, blueprint.build()) if self.parameters else blueprint.build_with_caps()
        )

    @cached_property
    def _steepness(self) -> float:
        """The ratio of large amounts to middling ones. A fine in a few states does not count."""
        pairs, ratios = spread_over(np.arange(self.mdp.n_pairs), _FAR_STATES), [1.0]
        for amounts in filter(
            np.any, (layout_of(self.mdp).metrics[name][pairs] for name in self.metrics)
        ):
            middling, large = np.quantile(np.abs(amounts[amounts != 0], dtype=float), (0.4, 0.9))
            ratios.append(float(large / middling))
        return max(ratios)


def setting_of(cap: Cap) -> Setting | None:
    return cap.field if cap.is_chosen else cap.parameter


def name_of(setting: Setting) -> str:
    return setting if isinstance(setting, str) else setting.name
