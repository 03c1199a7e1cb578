"""The caps of a fleet's sources: their effect on a plan, and raising those that aoilp chose."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from aoilp._runtime import watch
from aoilp._runtime.tolerances import GROWTH_SETTLED, SIMULATED_CAP_EFFECT
from aoilp.chains import Occupation
from aoilp.errors import Infeasible
from aoilp.fleets._fleet import Fleet, listed_sources
from aoilp.fleets._relaxation import Relaxation
from aoilp.fleets._trials import SimulatedRates
from aoilp.mdp import MDP
from aoilp.models import Blueprint
from aoilp.problems import Average
from aoilp.reductions import (
    CapEffect,
    CapGrowth,
    Measurement,
    TrackedValue,
    cap_effects,
    first_build,
)

Result = TypeVar("Result")
# For each kind of source, the effects of its caps.
Effects = list[list[CapEffect]]


def relaxed_effects(fleet: Fleet, relaxed: Relaxation) -> Effects:
    mixed = (
        Occupation.mixed([(weight, column.occupation) for weight, column in parts])
        for parts in relaxed.mixtures
    )
    return _effects(fleet, mixed)


def simulated_effects(fleet: Fleet, trial: SimulatedRates) -> Effects:
    """Return the caps' effects under a schedule, where sources wait longer than in the LP."""
    effects = _effects(fleet, trial.occupations) if trial.occupations else [[]] * len(fleet.kinds)
    return [[each for each in own if each.change > SIMULATED_CAP_EFFECT] for own in effects]


def _effects(fleet: Fleet, occupations: Iterable[Occupation]) -> Effects:
    return [
        cap_effects(kind.mdp, occupation, fleet.discount, dict.fromkeys(kind.judged, 0.0))
        for kind, occupation in zip(fleet.kinds, occupations, strict=True)
    ]


class SourceModels:
    """A fleet's sources. Some may be models without caps, for which aoilp chooses *open* caps."""

    def __init__(self, given: Any) -> None:
        sources = listed_sources(given)
        distinct = {id(source): source for source in sources}
        self._keys = list(map(id, sources))
        self._mdps: dict[int, MDP] = {}
        self._open: dict[int, Blueprint] = {}
        for done, (key, source) in enumerate(distinct.items()):
            if not isinstance(source, MDP):
                progress = f"Building: {done:,} of {len(distinct):,} sources"
                with watch.stage(progress.__str__):
                    blueprint, source = first_build(source, Average())
                self._open |= {key: blueprint} if blueprint.caps else {}
            self._mdps[key] = source
        self.warning: str | None = None

    @property
    def mdps(self) -> list[MDP]:
        return [self._mdps[key] for key in self._keys]

    @property
    def have_open_caps(self) -> bool:
        return bool(self._open)

    def settle(self, work: Callable[[], tuple[Result, Fleet, float, Effects]]) -> Result:
        """Raise the caps until the bound stops changing. ``work`` solves the current `mdps`."""
        places = {key: place for place, key in enumerate(self._keys)}

        def measure(mdps: list[MDP]) -> Measurement[Result | Infeasible]:
            self._mdps.update(zip(self._open, mdps, strict=True))
            try:
                result, fleet, bound, effects = work()
            except Infeasible as refusal:
                return Measurement(refusal, _figures(refusal.attainable), None)
            each = [effects[fleet.kind_of[places[key]]] for key in self._open]
            return Measurement(result, _figures({"bound": bound}), each)

        built: Sequence[tuple[Blueprint, MDP]] = [(b, self._mdps[k]) for k, b in self._open.items()]
        settled = CapGrowth(built, measure, GROWTH_SETTLED).run()
        if isinstance(settled.result, Infeasible):
            raise settled.result
        self._open = dict(zip(self._open, settled.blueprints, strict=True))
        self._mdps.update(zip(self._open, settled.mdps, strict=True))
        self.warning = self.warning or settled.warning
        return settled.result


def _figures(values: Mapping[str, float]) -> dict[str, TrackedValue]:
    return {name: TrackedValue(value) for name, value in values.items()} or {
        "none": TrackedValue(0.0)
    }
