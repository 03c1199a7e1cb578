"""Raising caps until a result settles: the method of approximating sequences.

The model is solved at larger and larger truncations, as in Sennott, "Stochastic Dynamic Programming
and the Control of Queueing Systems" (1999). Sennott gives conditions under which the results
converge. This code does not check them, so its result is evidence and not proof.

A result has settled if it is the same in two solves between which every cap differs. The larger
has twice the states, its caps are far enough (see `_ladder`), and its policy does not hide at one
(see `_beyond`).
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.tolerances import CAP_CHANGE, CAP_SHARE, IDLE_CAP_SHARE, SETTLED
from aoilp.errors import SolverFailed, TimeLimitReached
from aoilp.mdp import NotFinite
from aoilp.reductions.caps._ladder import Rung, name_of
from aoilp.reductions.caps._visits import Visits

Result = TypeVar("Result")

# Twice the states, allowing for the rounding of the caps.
_TWICE = 1.9
_MOST_STEPS, _STEPS_OF_A_TREND = 30, 3
# After a step that fails, the next is half as long, down to this share of a full one.
_LEAST_EFFORT = 0.2
# If the share at the caps does not fall, the growth gives up at the first number of states. The
# second applies while an optimal policy waits there for the given share of its time, because a
# higher cap may still make it act.
_DIVERGING_STATES, _WAITING_STATES, _WAITING_SHARE = 20_000, 100_000, 0.01
_MAY_BE_INFINITE = (
    "it may be infinite without the cap{}. If a cap is part of your problem, solve the model with "
    "that cap fixed"
)


class DoesNotSettle(SolverFailed):
    """The result still changes at the highest caps that could be solved."""


@dataclass(frozen=True)
class Measurement(Generic[Result]):
    """A result at some caps.

    Attributes:
        figures: The numbers that must settle.
        noise: How far each may be off at these caps.
        visits: For each MDP, the policy's visits to the caps that are being raised. It is empty
            if no policy was found.
    """

    result: Result
    figures: Mapping[str, float]
    noise: float = 0.0
    visits: Sequence[Sequence[Visits]] = ()

    def change_from(self, other: "Measurement[Any]") -> float:
        """Return the greatest relative change of a figure, beyond the noise."""
        if self.figures.keys() != other.figures.keys():
            return math.inf
        changes = [0.0]
        for name, value in self.figures.items():
            if value != (before := other.figures[name]):
                distance = abs(value - before) - self.noise - other.noise
                changes.append(distance / max(abs(value), abs(before)))
        return float(np.nan_to_num(changes, nan=math.inf).max())

    def differs_from(self, objective: float, tolerance: float) -> bool:
        """Say whether this fails to confirm an objective that was found at lower caps."""
        is_hiding = any(each.matters() for own in self.visits for each in own)
        return (
            is_hiding or self.change_from(Measurement(None, {"objective": objective})) > tolerance
        )


class GrowthStep(NamedTuple, Generic[Result]):
    rungs: Sequence[Rung]
    measured: Measurement[Result]

    @property
    def states(self) -> int:
        return sum(rung.mdp.n_states for rung in self.rungs)

    @property
    def visits(self) -> list[Visits]:
        return [each for own in self.measured.visits for each in own]

    @property
    def levels(self) -> dict[str, float]:
        """For each setting's name, its greatest value in any of the MDPs."""
        levels: dict[str, float] = {}
        for rung in self.rungs:
            levels |= {
                name_of(k): max(v, levels.get(name_of(k), 0)) for k, v in rung.levels.items()
            }
        return levels

    @property
    def caps_text(self) -> str:
        return "/".join(f"{level:,}" for level in self.levels.values())


class CapGrowth(Generic[Result]):
    """The series of solves. ``measure`` computes one result from the MDPs of some models.

    Attributes:
        warning: After `run`, why the growth stopped before the result had settled, or None.
    """

    def __init__(
        self,
        rungs: Sequence[Rung],
        measure: Callable[[Sequence[Rung]], Measurement[Result]],
        policy_can_change: bool = True,
    ) -> None:
        self._measure, self._policy_can_change, self._effort = measure, policy_can_change, 1.0
        self.steps = [GrowthStep(rungs, measure(rungs))]
        self.warning: str | None = None

    @property
    def last(self) -> GrowthStep[Result]:
        return self.steps[-1]

    def run(self) -> Self:
        while self.last.levels and not (self._is_far and self._has_settled):
            if reason := self._reason_to_stop() or self._climb():
                self._stop(reason)
                break
        if not self.warning and any(rung.is_better_beyond for rung in self.last.rungs):
            self._warn("the rules have better amounts beyond it, which a policy could reach")
        return self

    def lowest_within(self, tolerance: float) -> GrowthStep[Result]:
        """Return the first step from which on the result is the last one's."""
        agree = (
            self.last.measured.change_from(s.measured) <= tolerance for s in reversed(self.steps)
        )
        return self.steps[-sum(takewhile(bool, agree))]

    @property
    def comparison(self) -> str | None:
        """What was compared, in words."""
        lowest = self.lowest_within(SETTLED)
        if lowest is self.last:
            return None
        return f"it is the same at caps of {lowest.caps_text} and {self.last.caps_text}"

    @property
    def change(self) -> float:
        """The change since the latest step with half the states, or else since the first."""
        return self.last.measured.change_from((self._halves or self.steps[:1])[-1].measured)

    @property
    def _halves(self) -> list[GrowthStep[Result]]:
        """The steps from which the last is a real test, or from which no MDP could grow."""

        def growth_from(step: GrowthStep[Result]) -> float:
            both = zip(self.last.rungs, step.rungs, strict=True)
            return max(late.mdp.n_states / early.mdp.n_states for late, early in both)

        return [step for step in self.steps[:-1] if not 1 < growth_from(step) < _TWICE]

    @property
    def _is_far(self) -> bool:
        return all(rung.is_far(self.last.states) for rung in self.last.rungs)

    @property
    def _has_settled(self) -> bool:
        is_same = self._halves and self.change <= SETTLED
        return bool(is_same) and not any(each.matters() for each in self.last.visits)

    def _reason_to_stop(self) -> str | None:
        shares = [max((v.share for v in step.visits), default=1.0) for step in self.steps]
        recent = shares[-_STEPS_OF_A_TREND:]
        is_stuck = len(recent) == _STEPS_OF_A_TREND and min(recent) > max(
            0.9 * recent[0], CAP_SHARE
        )
        is_same = self.change <= SETTLED
        waits = any(each.time > _WAITING_SHARE for each in self.last.visits)
        patience = (
            _WAITING_STATES
            if waits and self._policy_can_change and not is_same
            else _DIVERGING_STATES
        )
        if not (is_stuck and self.last.states >= patience) and len(self.steps) <= _MOST_STEPS:
            return None
        if is_same:
            return "the policy stays at a cap, and the rules differ beyond it, perhaps by much"
        return _MAY_BE_INFINITE.format("")

    def _climb(self) -> str | None:
        """Take a step, and retry with shorter ones if it fails. If all fail, return the reason."""
        progress = f"Raising the caps above {self.last.caps_text}"
        while True:
            try:
                with watch.stage(progress), np.errstate(over="ignore", invalid="ignore"):
                    rungs = self._higher()
                    self.steps.append(GrowthStep(rungs, self._measure(rungs)))
                return None
            except TimeLimitReached as error:
                raise TimeLimitReached(
                    f"the time ran out while aoilp was raising the caps on {self._names} "
                    f"({self._trend}); {error}"
                ) from None
            except Exception as error:  # the rules need not work that far out
                self._effort /= 2
                if self._effort >= _LEAST_EFFORT:
                    continue
                if isinstance(error, OverflowError | NotFinite):
                    return _MAY_BE_INFINITE.format(", because the amounts overflow at higher caps")
                return f"a higher cap was tried and failed: {error}"

    def _higher(self) -> list[Rung]:
        """All caps rise quickly until they are far enough. Then those that matter rise most."""
        rungs, is_far = self.last.rungs, self._is_far
        visits = self.last.measured.visits if is_far else ()
        busy = [[each.cap for each in own if each.matters(IDLE_CAP_SHARE)] for own in visits]
        return [
            rung.higher(not is_far, own, self._effort)
            for rung, own in zip(rungs, busy or [[]] * len(rungs), strict=True)
        ]

    def _stop(self, reason: str) -> None:
        """Keep the last result, with a warning unless it has settled; or raise `DoesNotSettle`."""
        if self._has_settled:
            return
        is_unreached = self.last.measured.visits and not any(v.matters() for v in self.last.visits)
        if not (is_unreached or (len(self.steps) > 1 and self.change <= CAP_CHANGE)):
            verb = "grows" if len(self.last.levels) == 1 else "grow"
            raise DoesNotSettle(
                f"the objective does not settle as {self._names} {verb} ({self._trend}); {reason}"
            )
        self._warn(reason)

    def _warn(self, reason: str) -> None:
        caps = " and ".join(f"{name} at {level:,}" for name, level in self.last.levels.items())
        self.warning = (
            f"The result has not been seen to settle, so it may still depend on the cap ({caps}): "
            f"{reason}."
        )

    @property
    def _names(self) -> str:
        return " and ".join(self.last.levels)

    @property
    def _trend(self) -> str:
        def text(step: GrowthStep[Result]) -> str:
            values = step.measured.figures.values()
            found = f"{next(iter(values)):.6g}" if step.measured.visits else "no policy"
            return f"{found} at {step.caps_text}"

        return ", ".join(map(text, self.steps[-_STEPS_OF_A_TREND:]))
