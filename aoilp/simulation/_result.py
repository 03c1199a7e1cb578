"""The result of a simulation."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from numpy.typing import NDArray

from aoilp._runtime import checks
from aoilp._runtime.arrays import Floats, Ints
from aoilp._runtime.display import html_table
from aoilp._runtime.lazy import Lazy
from aoilp._runtime.text import counted
from aoilp.errors import SolverFailed
from aoilp.mdp import MDP, features_of, layout_of, origin_of
from aoilp.problems import Answer, CapNotes, Problem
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

    def __repr__(self) -> str:
        lines = [
            f"  {k}: {e.mean:.6g} ({e.low:.6g} to {e.high:.6g})" for k, e in self.estimates.items()
        ]
        return "\n".join([self._title(), *lines, *(f"  {n}" for n in self._notes())])

    def _repr_html_(self) -> str:
        rows = [
            (name, *(f"{value:.6g}" for value in (e.mean, e.low, e.high)))
            for name, e in self.estimates.items()
        ]
        rows += [("Note", note) for note in self._notes()]
        return html_table(
            self._title(), rows, (self._problem.criterion.unit_title, "Mean", "From", "To")
        )

    def _notes(self) -> list[str]:
        return [note for note in (self.interval_warning, *self._notes_on_caps.remarks) if note]

    def _title(self) -> str:
        notes = [counted(self.slots, "slot"), f"{100 * self.confidence:g}% intervals"]
        if self.episodes:
            notes.append(f"{self._problem.criterion.rate_word}s of {self.episodes:,} episodes")
        notes += [f"rates per {self.per}"] * (self.per is not None)
        notes += ["never left the transient states"] * (not self.settled)
        return f"Simulation: {', '.join(notes)}"
