"""The result of a simulation."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Any, NamedTuple

from numpy.typing import NDArray

from aoilp._runtime import checks
from aoilp._runtime.arrays import Floats, Ints
from aoilp._runtime.lazy import Lazy
from aoilp._runtime.report import Check, Report, Table, as_dicts, attributes
from aoilp.errors import SolverFailed
from aoilp.mdp import MDP, features_of, layout_of, origin_of
from aoilp.problems import Answer, CapNotes, Problem, cap_check
from aoilp.simulation._intervals import BATCHES, Estimate


class Settings(NamedTuple):
    """The arguments of `simulate` that have these names."""

    slots: int
    seed: int
    confidence: float
    trace_slots: int

    @classmethod
    def checked(
        cls, slots: object, seed: object, confidence: object, trace_slots: object = 120
    ) -> "Settings":
        length = checks.integer("slots", slots, least=BATCHES)
        return cls(
            length,
            checks.integer("seed", seed, least=0),
            checks.fraction("confidence", confidence),
            min(checks.integer("trace_slots", trace_slots), length),
        )


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Answer):
    """One run of a policy.

    Attributes:
        estimates: The long-run rate of each metric. With episodes, its mean or its total.
        trace: Each metric's amount in each of the first slots.
        per: The metric in the denominator of the estimates, or None if they are per slot.
        classes: How many recurrent classes the policy can reach. The estimates average over them.
        independent: Whether the model's own simulator ran, which does not use the MDP's matrices.
        settled: False if the run never left the transient states. The intervals then span all
            possible amounts.
        episodes: Under a horizon or for a total, the number of episodes run. Otherwise None.
    """

    slots: int
    seed: int
    confidence: float
    estimates: Mapping[str, Estimate]
    trace: Mapping[str, Floats]
    classes: int
    independent: bool
    settled: bool
    _problem: Problem
    _mdp: MDP
    _pairs: Ints
    _cap_notes: Lazy[CapNotes]
    _interval_warning: Lazy[str | None]
    episodes: int | None = None

    @property
    def cap_warning(self) -> str | None:
        """Why a cap on some field may change these estimates, or None."""
        return self._notes_on_caps.warning

    @cached_property
    def _notes_on_caps(self) -> CapNotes:
        """They need the exact rates, which may be out of reach where a simulation is not."""
        try:
            return self._cap_notes()
        except SolverFailed as error:
            return CapNotes(
                f"It is not known whether a cap changes these estimates, because {error}."
            )

    @property
    def interval_warning(self) -> str | None:
        """Why the run is too short for some of its intervals, or None."""
        return self._interval_warning()

    @cached_property
    def states(self) -> list[Any]:
        """The state at the beginning of each slot of the trace."""
        return self._mdp.states.at(self._mdp.pair_state[self._pairs])

    @cached_property
    def actions(self) -> list[Any]:
        """The action in each slot of the trace."""
        return list(map(layout_of(self._mdp).action_of, self._pairs))

    @cached_property
    def fields(self) -> Mapping[str, NDArray[Any]]:
        """Each feature of `states`."""
        return features_of(self._mdp).table(self._mdp.pair_state[self._pairs])

    @property
    def events(self) -> Mapping[str, str]:
        """The metrics that `plots.trace` marks, each with its text for the legend."""
        return {k: text for k, text in origin_of(self._mdp).events.items() if k in self.trace}

    def _report(self) -> Report:
        criterion, title = self._problem.criterion, "Simulation: long-run rates"
        if self.episodes:
            title = f"Simulation: {criterion.rate_word}s of {self.episodes:,} episodes"
        if not self.settled:
            title += "; never left the transient states"
        how = "by the model's own simulator" if self.independent else "on the MDP's transitions"
        header = [criterion.unit_title, "Simulated", f"{100 * self.confidence:g}% from", "to"]
        rows = [[name, *astuple(estimate)] for name, estimate in self.estimates.items()]
        data = attributes(self, "slots", "seed", "confidence")
        return Report(
            title,
            {"Run": f"{self.slots:,} slots, seed {self.seed}, {how}"},
            tables={"estimates": Table(header, rows)},
            notes=[
                Check("The check of the intervals", lambda: Report(notes=[self.interval_warning])),
                cap_check(lambda: self._notes_on_caps),
            ],
            data=data | {"estimates": as_dicts(self.estimates)},
        )
