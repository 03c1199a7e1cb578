"""Judging the steps of `grow`: whether the result has settled, and which value comes next.

Each step solves the model at a larger value. The result has settled when a step changes neither
the objective nor a bounded rate. That is evidence and no proof, and it can deceive: below the
threshold of a step penalty, every cap gives the same objective. So where the policy still spends
time at an age's cap, or the objective does not depend on the age yet, the result must stay the same
over many steps.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from aoilp.errors import Infeasible, NoStationaryPolicy
from aoilp.mdp import MDP, caps_reached, layout_of
from aoilp.solvers import Growth, Solution, occupation_in

Outcome: TypeAlias = Solution | Infeasible | NoStationaryPolicy

# A step doubles the value, or raises it less where the states would grow more than this.
_STATES_FACTOR, _LEAST_FACTOR = 4.0, 1.2
# A result in doubt must stay the same up to so many times the value, or up to so many states.
_PLATEAU_FACTOR, _PLATEAU_STATES = 64, 100_000
# A result that is not even slowing down is given up at so many states, or so many steps.
_HOPELESS_STATES, _MOST_STEPS = 250_000, 20
_STEPS_OF_A_TREND = 3


class _Figure(NamedTuple):
    """A number that must settle. Its change is relative to itself, or to ``scale`` if more."""

    value: float
    scale: float = 0.0


@dataclass(frozen=True)
class _Step:
    """``figures`` must settle: the objective and the bounded rates, or what a refusal tells."""

    value: Any
    states: int
    figures: Mapping[str, _Figure]
    change: float
    is_in_doubt: bool


class History:
    def __init__(self, name: str, settled: float) -> None:
        self._name, self._settled = name, settled
        self.steps: list[_Step] = []
        self._latest: Outcome

    def add(self, value: Any, mdp: MDP, outcome: Outcome) -> None:
        figures, is_in_doubt = _figures(outcome, self._settled), True
        if isinstance(outcome, Solution):
            occupation = occupation_in(outcome)
            is_in_doubt = bool(caps_reached(mdp, occupation.pairs, occupation.weights))
            is_in_doubt |= _ignores_the_state(mdp, outcome.metric)
        change = _change(self.steps[-1].figures, figures) if self.steps else math.inf
        recent = [step.figures for step in self.steps[-_STEPS_OF_A_TREND:]] + [figures]
        if len(recent) > _STEPS_OF_A_TREND and all("objective" in each for each in recent):
            # Where optimal policies tie, a rate with room to spare may wander for ever.
            objectives = [{"objective": each["objective"]} for each in recent]
            if max(changes := list(map(_change, objectives, objectives[1:]))) <= self._settled:
                change = change if change <= self._settled else changes[-1]
        self.steps.append(_Step(value, mdp.n_states, figures, change, is_in_doubt))
        self._latest = outcome

    @property
    def is_quiet(self) -> bool:
        return self.steps[-1].change <= self._settled

    @property
    def has_settled(self) -> bool:
        last = self.steps[-1]
        began = next(step for step in reversed(self.steps) if step.change > self._settled)
        is_long = last.value >= _PLATEAU_FACTOR * began.value or last.states >= _PLATEAU_STATES
        return self.is_quiet and (is_long or not last.is_in_doubt)

    @property
    def is_hopeless(self) -> bool:
        recent = self.steps[-_STEPS_OF_A_TREND - 2 :]
        if self.is_quiet or len(recent) < _STEPS_OF_A_TREND + 2:
            return False
        objectives = [step.figures.get("objective", _Figure(math.nan)).value for step in recent]
        with np.errstate(all="ignore"):
            speeds_up = bool((np.diff(abs(np.diff(objectives))) >= 0).all())
        # While the policy sits at the cap, a larger one may yet make it act.
        is_free = not any(step.is_in_doubt for step in recent[1:])
        is_large = recent[-1].states >= _HOPELESS_STATES
        return (speeds_up and (is_free or is_large)) or len(self.steps) >= _MOST_STEPS

    def next_value(self) -> Any:
        factor, last = 2.0, self.steps[-1]
        if len(self.steps) > 1 and last.states > (before := self.steps[-2]).states:
            power = math.log(last.states / before.states) / math.log(last.value / before.value)
            factor = max(_STATES_FACTOR ** (1 / max(power, 2)), _LEAST_FACTOR)
        value = factor * last.value
        return max(round(value), last.value + 1) if isinstance(last.value, int) else value

    def result(self) -> Solution:
        last = self.steps[-1]
        if not isinstance(self._latest, Solution):
            self._latest.args = (f"{self._latest} (with {self._name} raised to {last.value:,})",)
            raise self._latest
        return replace(self._latest, growth=Growth(self._name, last.value, last.change))

    def unsettled(self, reason: str) -> str:
        shown = [
            f"{step.figures['objective'].value:.6g} at {step.value:,}"
            if "objective" in step.figures
            else f"no policy at {step.value:,}"
            for step in self.steps[-_STEPS_OF_A_TREND:]
        ]
        trend = f" ({', '.join(shown)})" if shown else ""
        return f"the objective does not settle as {self._name} grows{trend}; {reason}"


def _figures(outcome: Outcome, settled: float) -> dict[str, _Figure]:
    if isinstance(outcome, Infeasible):
        return {f"attainable {k}": _Figure(rate) for k, rate in outcome.attainable.items()}
    if isinstance(outcome, NoStationaryPolicy):
        return {"not stationary": _Figure(outcome.objective or 0.0)}
    bounds = {**outcome.budgets, **outcome.floors}
    rates = {f"rate of {k}": _Figure(outcome.rates[k], abs(limit)) for k, limit in bounds.items()}
    # An optimum of 0 is known only to the width of its certificate.
    width = outcome.certificate.upper - outcome.certificate.lower
    return {"objective": _Figure(outcome.objective, 2 * width / settled), **rates}


def _change(before: Mapping[str, _Figure], after: Mapping[str, _Figure]) -> float:
    if before.keys() != after.keys():
        return math.inf
    pairs = [(before[name], after[name]) for name in after]
    changes = (abs(b.value - a.value) / (max(map(abs, (*a, *b))) or 1.0) for a, b in pairs)
    return max(changes, default=0.0)


def _ignores_the_state(mdp: MDP, metric: str) -> bool:
    """Say whether the metric is the same in every state, action by action."""
    amounts = layout_of(mdp).metrics[metric]
    some = np.zeros(len(mdp.actions))
    some[mdp.pair_action] = amounts
    return bool(np.allclose(amounts, some[mdp.pair_action], atol=0))
