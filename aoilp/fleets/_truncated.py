"""The caps of a fleet's sources: which a plan reaches, and raising those that aoilp chose."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from aoilp._runtime import watch
from aoilp._runtime.failures import attempt
from aoilp._runtime.tolerances import DEFAULT_GAP, SIMULATED_CAP_SHARE
from aoilp.chains import Occupation
from aoilp.errors import Infeasible
from aoilp.fleets._fleet import Fleet, listed_sources
from aoilp.fleets._relaxation import Relaxation
from aoilp.fleets._trials import SimulatedRates
from aoilp.mdp import MDP
from aoilp.problems import Average
from aoilp.reductions import (
    Cap,
    CapGrowth,
    Measurement,
    Rung,
    Visits,
    chosen_caps,
    first_build,
    visits_in,
)

# For each kind of source, the visits to some of its caps.
FleetVisits = list[list[Visits]]

# The sources' caps stop rising at this many states in all.
_MOST_STATES = 1_000_000


def relaxed_visits(
    fleet: Fleet, relaxed: Relaxation, caps: Callable[[MDP], list[Cap]]
) -> FleetVisits:
    mixed = (
        Occupation.mixed([(weight, column.occupation) for weight, column in parts])
        for parts in relaxed.mixtures
    )
    return [
        visits_in(kind, own, caps(kind.mdp)) for kind, own in zip(fleet.kinds, mixed, strict=True)
    ]


def reached_caps(
    fleet: Fleet, trial: SimulatedRates, caps: Callable[[MDP], list[Cap]]
) -> FleetVisits:
    """Return the caps that matter under a schedule, where sources wait longer than in the LP."""
    reached: FleetVisits = [[] for _ in fleet.kinds]
    for own, kind, occupation in zip(reached, fleet.kinds, trial.occupations, strict=False):
        visits = visits_in(kind, occupation, caps(kind.mdp))
        own += [each for each in visits if each.matters(SIMULATED_CAP_SHARE)]
    return reached


@dataclass(frozen=True)
class SourceModels:
    """A fleet's sources, some of which may be models whose caps aoilp chooses.

    Attributes:
        given: Each source as it was first built.
        rungs: The present caps of each such model, with the numbers of the sources that it is.
        warning: Why the bound has not settled, or None.
    """

    given: Sequence[MDP]
    rungs: Sequence[tuple[Rung, list[int]]]
    warning: str | None = None

    @classmethod
    def of(cls, models: Any) -> "SourceModels":
        sources, numbers = listed_sources(models), dict[int, list[int]]()
        for number, source in enumerate(sources):
            numbers.setdefault(id(source), []).append(number)
        mdps, rungs = {}, []
        for done, (key, own) in enumerate(numbers.items()):
            if isinstance(source := sources[own[0]], MDP):
                mdps[key] = source
                continue
            with watch.stage(f"Building: {done:,} of {len(numbers):,} sources"):
                blueprint, mdps[key] = first_build(source, Average())
            if blueprint.caps:
                rungs.append((Rung.first(blueprint, mdps[key], list(mdps[key].metrics)), own))
        return cls([mdps[id(source)] for source in sources], rungs)

    @property
    def mdps(self) -> list[MDP]:
        raised = {number: rung.mdp for rung, numbers in self.rungs for number in numbers}
        return [raised.get(number, mdp) for number, mdp in enumerate(self.given)]

    def settled(
        self, relaxation: Callable[[list[MDP]], tuple[Fleet, Relaxation]]
    ) -> "SourceModels":
        """Return the sources at the lowest caps at which the bound has settled."""

        def measure(rungs: Sequence[Rung]) -> Measurement[Infeasible | None]:
            try:
                fleet, relaxed = relaxation(self._on(rungs).mdps)
            except Infeasible as refusal:
                return Measurement(refusal, refusal.attainable)
            visits = self._of_models(fleet, relaxed_visits(fleet, relaxed, chosen_caps))
            return Measurement(None, {"bound": relaxed.lower}, DEFAULT_GAP * relaxed.size, visits)

        if not self.rungs:
            return self
        growth = CapGrowth([rung for rung, _ in self.rungs], measure).run()
        if refusal := growth.last.measured.result:
            raise refusal
        return replace(self._on(growth.lowest_within(DEFAULT_GAP).rungs), warning=growth.warning)

    def raised_for(self, fleet: Fleet, trials: Iterable[SimulatedRates]) -> "SourceModels | None":
        """Raise the caps that some schedules reach. Return None if there are none, or none can."""
        reached = [
            self._of_models(fleet, reached_caps(fleet, trial, chosen_caps))
            for trial in trials
            if self.rungs
        ]
        busy = [[v.cap for visits in each for v in visits] for each in zip(*reached, strict=True)]
        if not any(busy) or sum(rung.mdp.n_states for rung, _ in self.rungs) > _MOST_STATES / 4:
            return None
        higher = [
            attempt(rung.higher, True, own) if own else rung
            for (rung, _), own in zip(self.rungs, busy, strict=True)
        ]
        return self._on(higher) if all(higher) else None

    def _on(self, rungs: Sequence[Rung]) -> "SourceModels":
        numbers = (own for _, own in self.rungs)
        return replace(self, rungs=list(zip(rungs, numbers, strict=True)))

    def _of_models(self, fleet: Fleet, by_kind: FleetVisits) -> FleetVisits:
        """One model may be several kinds, if its sources have constraints of their own."""
        kinds = (set(fleet.kind_of[numbers].tolist()) for _, numbers in self.rungs)
        return [[each for kind in own for each in by_kind[kind]] for own in kinds]
