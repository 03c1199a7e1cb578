"""Raising caps until a result settles: the method of approximating sequences.

The model is solved at larger and larger truncations, as in Sennott, "Stochastic Dynamic Programming
and the Control of Queueing Systems" (1999). Sennott gives conditions under which the results
converge. This code does not check them. It stops by a numerical test, so its result is evidence and
not proof.

Each step raises the cap with the largest estimated effect. A cap has settled if it is almost never
reached, or if raising it changed nothing and its estimated effect is also negligible. The estimate
guards against a false plateau: if a penalty begins at some high age, then all caps below that age
give the same objective.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.tolerances import NEARLY_SETTLED, UNFELT_CAP, UNREACHED_CAP
from aoilp.errors import InvalidInput, ModelTooLarge, SolverFailed, TimeLimitReached
from aoilp.mdp import MDP, NotFinite
from aoilp.models import Blueprint
from aoilp.reductions.caps._detection import Cap, caps_of
from aoilp.reductions.caps._effects import CapEffect
from aoilp.reductions.caps._parameters import raised, size_of

Result = TypeVar("Result")

# A step at most doubles a cap. It raises the cap by less if one step of every cap would more than
# quadruple the number of states.
_STATES_FACTOR, _MIN_FACTOR = 4.0, 1.15
# If the number of states grows as a lower power of the cap than this, the field itself grows
# geometrically, and larger steps are taken.
_SLOW_POWER = 0.4
_MAX_STEPS, _STEPS_OF_A_TREND = 20, 3
# If the result stays the same although the estimate says that the cap matters, it is returned with
# a warning at this many states.
_PLATEAU_STATES = 100_000
# If the result's changes do not shrink, the growth gives up at the first number of states. The
# second number applies while the policy spends more than the given share of its time at the cap,
# because a higher cap may still make it act.
_DIVERGING_STATES, _WAITING_STATES, _WAITING_SHARE = 20_000, 250_000, 0.01
# A cap that changes only rates that are not judged is still raised, while that is this cheap.
_FEW_STATES, _FEW_STEPS = 2_000, 3
_IF_INFINITE = "If a cap is part of your problem, solve the model with that cap fixed"


class DoesNotSettle(SolverFailed):
    """The result still changes at the highest caps that could be solved."""


class TrackedValue(NamedTuple):
    """A number that must settle. Its change is divided by the larger of its size and ``scale``."""

    value: float
    scale: float = 0.0


@dataclass(frozen=True)
class Measurement(Generic[Result]):
    """A result at some caps. The first of its ``figures`` is the objective.

    Attributes:
        effects: For each MDP, the effects of its caps. None if no policy was found.
    """

    result: Result
    figures: Mapping[str, TrackedValue]
    effects: Sequence[Sequence[CapEffect]] | None


class CapSetting(NamedTuple):
    """What a step raises: a parameter of the model, or the cap that aoilp chose for a field."""

    name: str
    is_parameter: bool


@dataclass(frozen=True)
class Settled(Generic[Result]):
    """The result at the final caps.

    Attributes:
        changes: For each setting that was raised, the relative change of the result in its last
            step.
        warning: A warning that says why the growth stopped before all caps had settled, or None.
    """

    result: Result
    blueprints: list[Blueprint]
    mdps: list[MDP]
    effects: Sequence[Sequence[CapEffect]]
    changes: Mapping[CapSetting, float]
    warning: str | None


class _GrowthStep(NamedTuple):
    """What happened when one setting was multiplied by ``factor``.

    Attributes:
        states_power: The number of states was multiplied by ``factor`` to this power.
        change: The largest relative change of a figure that must settle.
        objective_change: The relative change of the objective.
        movement: The absolute change of the objective.
    """

    factor: float
    states_power: float
    change: float
    objective_change: float
    movement: float


class CapGrowth(Generic[Result]):
    def __init__(
        self,
        built: Sequence[tuple[Blueprint, MDP]],
        measure: Callable[[list[MDP]], Measurement[Result]],
        tolerance: float,
        *,
        policy_can_change: bool = True,
    ) -> None:
        """Start from the MDPs in ``built``. ``measure`` computes one result from all of them.

        Args:
            tolerance: A relative change up to this size counts as no change.
            policy_can_change: Whether the policy can change with the caps, as an optimal one can.
                One that waits at a low cap may then act under a higher one.
        """
        self._blueprints = [blueprint for blueprint, _ in built]
        self._mdps = [mdp for _, mdp in built]
        self._measure, self._tolerance = measure, tolerance
        self._may_wait = policy_can_change
        self._latest = measure(self._mdps)
        self._steps: dict[CapSetting, list[_GrowthStep]] = {}
        self._max_factor = math.inf
        self._history = [self._history_entry()]

    def run(self) -> Settled[Result]:
        while settings := [
            setting for setting in self._settings() if not self._has_settled(setting)
        ]:
            setting = max(settings, key=self._priority)
            if reason := self._reason_to_stop(setting) or self._raise(setting):
                return self._stopped(settings, reason)
        return self._result(None)

    def _settings(self) -> list[CapSetting]:
        settings = []
        for blueprint, mdp in zip(self._blueprints, self._mdps, strict=True):
            settings += [CapSetting(field.name, False) for field in blueprint.caps]
            names: Sequence[str | None] = blueprint.named_caps
            if blueprint.grows and not names:
                names = [cap.parameter for cap in caps_of(mdp)]
            settings += [CapSetting(name, True) for name in names if name]
        return list(dict.fromkeys(settings))

    def _effects(self, setting: CapSetting, place: int | None = None) -> list[CapEffect]:
        each = self._latest.effects or ()
        chosen = each if place is None else each[place : place + 1]
        return [
            effect for effects in chosen for effect in effects if _controls(setting, effect.cap)
        ]

    def _priority(self, setting: CapSetting) -> tuple[float, int]:
        """Rank by estimated effect. Among effects of 100% or more, the least raised comes first."""
        change = max((effect.change for effect in self._effects(setting)), default=0.0)
        return min(change, 1.0), -len(self._steps.get(setting, ()))

    def _has_settled(self, setting: CapSetting) -> bool:
        steps, effects = self._steps.get(setting, []), self._effects(setting)
        if self._latest.effects is None:  # a low cap may be the reason that no policy was found
            return self._unchanged_steps(setting) >= _STEPS_OF_A_TREND
        is_cheap = self._states < _FEW_STATES and len(steps) < _FEW_STEPS
        for effect in effects:
            if (max(effect.changes.values()) if is_cheap else effect.change) > self._tolerance:
                return False
        is_named = any(setting.name in blueprint.named_caps for blueprint in self._blueprints)
        return self._unchanged_steps(setting) > 0 or (
            not is_named and all(map(_is_unreached, effects))
        )

    def _unchanged_steps(self, setting: CapSetting) -> int:
        """Count how many of this setting's latest steps in a row changed nothing."""
        changes = [step.change for step in reversed(self._steps.get(setting, []))]
        return next(
            (n for n, change in enumerate(changes) if change > self._tolerance), len(changes)
        )

    def _reason_to_stop(self, setting: CapSetting) -> str | None:
        steps = self._steps.get(setting, [])
        if self._unchanged_steps(setting):
            max_states = _PLATEAU_STATES if self._may_wait else _DIVERGING_STATES
            is_long = self._states >= max_states or len(steps) >= _MAX_STEPS
            return "higher caps would take too long to solve" if is_long else None
        moves = [step.movement for step in steps[-_STEPS_OF_A_TREND:]]
        speeds_up = len(moves) == _STEPS_OF_A_TREND and all(
            later >= 0.9 * earlier > 0 for earlier, later in pairwise(moves)
        )
        waits = self._may_wait and any(e.time > _WAITING_SHARE for e in self._effects(setting))
        max_states = _WAITING_STATES if waits else _DIVERGING_STATES
        if (speeds_up and self._states >= max_states) or len(steps) >= _MAX_STEPS:
            return f"it may be infinite without the cap. {_IF_INFINITE}"
        return None

    def _raise(self, setting: CapSetting) -> str | None:
        """Take a step, and retry with smaller ones if it fails. If all fail, return the reason."""
        while True:
            factor = min(self._factor(setting), self._max_factor)
            try:
                progress = f"Raising {setting.name} above {self._value(setting):,}"
                with watch.stage(progress.__str__), np.errstate(over="ignore", invalid="ignore"):
                    self._step(setting, factor)
                return None
            except TimeLimitReached as error:
                raise TimeLimitReached(
                    f"the time ran out while aoilp was raising {setting.name} (the objective so "
                    f"far: {self._trend}); {error}"
                ) from None
            except (ModelTooLarge, SolverFailed, InvalidInput, OverflowError) as error:
                self._max_factor = math.sqrt(factor)
                if self._max_factor < _MIN_FACTOR:
                    if isinstance(error, OverflowError | NotFinite):
                        return (
                            "it may be infinite without the cap, because the amounts overflow at "
                            f"higher caps. {_IF_INFINITE}"
                        )
                    return f"a higher cap was tried and failed: {error}"

    def _factor(self, setting: CapSetting) -> float:
        steps = self._steps.get(setting)
        if steps and 0 < steps[-1].states_power < _SLOW_POWER:
            return steps[-1].factor ** 2
        power = max(steps[-1].states_power, 1.0) if steps else 1.0
        return min(max(_STATES_FACTOR ** (1 / (power * len(self._settings()))), _MIN_FACTOR), 2.0)

    def _step(self, setting: CapSetting, factor: float) -> None:
        blueprints, mdps = list(self._blueprints), list(self._mdps)
        places = [
            place
            for place in range(len(mdps))
            if not all(map(_is_unreached, self._effects(setting, place)))
        ]
        for place in places or range(len(mdps)):
            higher = _with_raised_setting(blueprints[place], setting, factor)
            # If a raised parameter makes the model too large, fail rather than add a second cap on
            # its field.
            built = (higher, higher.build()) if setting.is_parameter else higher.build_with_caps()
            blueprints[place], mdps[place] = built
        before, states = self._latest.figures, self._states
        self._latest = self._measure(mdps)
        self._blueprints, self._mdps = blueprints, mdps

        after, steps = self._latest.figures, self._steps.pop(setting, [])
        changes, movement = [math.inf], math.nan
        if before.keys() == after.keys():
            changes = [_change(before[name], after[name]) for name in after]
            movement = abs(next(iter(after.values())).value - next(iter(before.values())).value)
        # If optimal policies tie, the rate of a constraint that does not bind may never settle.
        recent = [*(step.objective_change for step in steps[1 - _STEPS_OF_A_TREND :]), changes[0]]
        has_ties = len(recent) == _STEPS_OF_A_TREND and max(recent) <= self._tolerance
        power = math.log(self._states / states) / math.log(factor)
        step = _GrowthStep(
            factor, power, changes[0] if has_ties else max(changes), changes[0], movement
        )
        self._steps[setting] = [*steps, step]
        self._history.append(self._history_entry())

    def _stopped(self, settings: list[CapSetting], reason: str) -> Settled[Result]:
        """Return the last result with a warning, or raise `DoesNotSettle`.

        It is returned if, for each setting, the remaining error seems small or the last step
        changed nothing.
        """
        for setting in settings:
            steps = self._steps.get(setting)
            last = steps[-1].change if steps else math.inf
            left = (
                max(effect.change, min(effect.share, last)) for effect in self._effects(setting)
            )
            if not self._unchanged_steps(setting) and max(left, default=last) > NEARLY_SETTLED:
                raise DoesNotSettle(self._unsettled_message(settings, reason))
        caps = " and ".join(f"{setting.name} at {self._value(setting):,}" for setting in settings)
        return self._result(
            f"The result has not been seen to settle, so it may still depend on the cap ({caps}): "
            f"{reason}."
        )

    def _result(self, warning: str | None) -> Settled[Result]:
        changes = {setting: steps[-1].change for setting, steps in self._steps.items()}
        latest = self._latest
        return Settled(
            latest.result, self._blueprints, self._mdps, latest.effects or (), changes, warning
        )

    def _unsettled_message(self, settings: list[CapSetting], reason: str) -> str:
        names = " and ".join(setting.name for setting in settings)
        verb = "grows" if len(settings) == 1 else "grow"
        return f"the objective does not settle as {names} {verb} ({self._trend}); {reason}"

    @property
    def _trend(self) -> str:
        return ", ".join(self._history[-_STEPS_OF_A_TREND:])

    def _history_entry(self) -> str:
        values = "/".join(f"{self._value(setting):,}" for setting in self._settings())
        where = f"at caps {values}" if "/" in values else f"at cap {values}"
        if self._latest.effects is None:
            return f"no policy {where}"
        return f"{next(iter(self._latest.figures.values())).value:.6g} {where}"

    def _value(self, setting: CapSetting) -> float:
        if setting.is_parameter:
            return max(size_of(each.parameters.get(setting.name)) for each in self._blueprints)
        caps = (pair for blueprint in self._blueprints for pair in blueprint.caps.items())
        return max(cap for field, cap in caps if field.name == setting.name)

    @property
    def _states(self) -> int:
        return max(mdp.n_states for mdp in self._mdps)


def _controls(setting: CapSetting, cap: Cap) -> bool:
    if setting.is_parameter:
        return not cap.is_chosen and cap.parameter == setting.name
    return cap.is_chosen and cap.field.name == setting.name


def _with_raised_setting(blueprint: Blueprint, setting: CapSetting, factor: float) -> Blueprint:
    if setting.is_parameter:
        return blueprint.with_parameter(
            setting.name, raised(blueprint.parameters[setting.name], factor)
        )
    caps = {
        f: raised(c, factor) if f.name == setting.name else c for f, c in blueprint.caps.items()
    }
    return replace(blueprint, caps=caps)


def _is_unreached(effect: CapEffect) -> bool:
    """Say whether a cap is so unimportant that no further solve needs to confirm it.

    A field that rises at random may be a battery, which is often full without being truncated. For
    such a field, only the estimated effect counts.
    """
    is_rare = effect.share <= UNREACHED_CAP or not effect.cap.is_age_like
    return is_rare and effect.change <= UNFELT_CAP


def _change(before: TrackedValue, after: TrackedValue) -> float:
    return abs(after.value - before.value) / (max(map(abs, (*before, *after))) or 1.0)
