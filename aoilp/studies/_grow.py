"""Raising a model's cap until it no longer matters.

Each step solves the model at a larger value. The result has settled when a step changes neither
the objective nor a bounded rate. That is evidence and no proof, and it can deceive: below the
threshold of a step penalty, every cap gives the same objective. So where the policy still spends
time at an age's cap, or the objective does not depend on the age yet, the result must stay the same
over many steps.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from aoilp._runtime import checks, watch
from aoilp.errors import (
    Infeasible,
    InvalidInput,
    ModelTooLarge,
    NoStationaryPolicy,
    SolverFailed,
    TimeLimitReached,
)
from aoilp.io import SOLVE_KEYS, with_known_metrics
from aoilp.mdp import MDP, caps_reached, layout_of
from aoilp.models import Family
from aoilp.solvers import Growth, Solution, occupation_in, solve

# A change below this share counts as none. It lies well above the error of a solve.
_SETTLED, _SETTLED_PER_TOLERANCE = 1e-6, 10
# A step doubles the value, or raises it less where the states would grow more than this.
_STATES_FACTOR, _LEAST_FACTOR = 4.0, 1.2
# A result in doubt must stay the same up to so many times the value, or up to so many states.
_PLATEAU_FACTOR, _PLATEAU_STATES = 64, 100_000
# A result that is not even slowing down is given up at so many states, or so many steps.
_HOPELESS_STATES, _MOST_STEPS = 250_000, 20
_STEPS_OF_A_TREND = 3


def grow(
    model: Any,
    parameter: str,
    discount: float | None = None,
    *,
    memory_limit: float | str | None = None,
    **options: Any,
) -> Solution:
    """Solve at rising values of a parameter, until the objective and the bounded rates settle.

    The solution's ``growth`` has the value used and the last change. That is evidence that the cap
    no longer matters, and not a proof.

    Args:
        model: A model object or class. The parameter begins at its value there.
        parameter: The name of the cap, such as ``"max_age"``.
        memory_limit: As for `build`.
        options: As for `solve`. A ``time_limit`` holds for all steps together.

    Raises:
        SolverFailed: If the result does not settle.
        Infeasible: If no policy meets the bounds, however large the value.
    """
    for name in options:
        checks.one_of("option", name, [key for key in SOLVE_KEYS if key != "grow"])
    return grow_family(
        Family(model), {}, parameter, {"discount": discount, **options}, memory_limit
    )


def grow_family(
    family: Family,
    parameters: Mapping[str, Any],
    name: str,
    options: Mapping[str, Any],
    memory_limit: float | str | None = None,
) -> Solution:
    name = checks.as_known("parameter", name, family.parameters)
    first = family.complete(parameters)[name]
    if isinstance(first, bool) or not isinstance(first, Real) or not 0 < float(first) < math.inf:
        raise InvalidInput(f"{name} is {first!r}; to grow it, begin at a number above 0")
    given = {
        k: v for k, v in options.items() if v is not None and k not in ("memory_limit", "grow")
    }
    tolerance = checks.fraction("tolerance", given.get("tolerance", _SETTLED / 100))
    history = _History(name, max(_SETTLED, _SETTLED_PER_TOLERANCE * tolerance))
    value: Any = int(first) if isinstance(first, int | np.integer) else float(first)
    with watch.limited(given.pop("time_limit", None)):
        while True:
            try:
                with watch.stage(lambda value=value: f"Solving at {name} {value:,}"):  # type: ignore[misc]
                    mdp = family.build({**parameters, name: value}, memory_limit)
                    outcome = _outcome(mdp, with_known_metrics(given, mdp))
            except TimeLimitReached as error:
                raise TimeLimitReached(history.unsettled(str(error))) from None
            except (ModelTooLarge, SolverFailed, InvalidInput, OverflowError) as error:
                if not history.steps:
                    raise
                if history.is_quiet:
                    return history.result()
                raise SolverFailed(history.unsettled(f"at {value:,}, {error}")) from error
            history.add(value, mdp, outcome)
            del mdp, outcome
            if history.has_settled:
                return history.result()
            if history.is_hopeless:
                raise SolverFailed(
                    history.unsettled("the uncapped model may have no finite optimum")
                )
            value = history.next_value()


def _outcome(mdp: MDP, options: Mapping[str, Any]) -> Solution | Infeasible | NoStationaryPolicy:
    """Too low a cap can itself be what rules a policy out."""
    try:
        with np.errstate(over="ignore"):
            return solve(mdp, **options)
    except (Infeasible, NoStationaryPolicy) as refusal:
        return refusal


@dataclass(frozen=True)
class _Step:
    """``figures`` must settle: the objective and the bounded rates, or what a refusal tells."""

    value: Any
    states: int
    figures: Mapping[str, float]
    change: float
    is_in_doubt: bool


class _History:
    def __init__(self, name: str, settled: float) -> None:
        self._name, self._settled = name, settled
        self.steps: list[_Step] = []
        self._latest: Solution | Infeasible | NoStationaryPolicy

    def add(
        self, value: Any, mdp: MDP, outcome: Solution | Infeasible | NoStationaryPolicy
    ) -> None:
        figures, is_in_doubt = _figures(outcome), True
        if isinstance(outcome, Solution):
            occupation = occupation_in(outcome)
            is_in_doubt = bool(caps_reached(mdp, occupation.pairs, occupation.weights))
            is_in_doubt |= _ignores_the_state(mdp, outcome.metric)
        change = _change(self.steps[-1].figures, figures) if self.steps else math.inf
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
        objectives = [step.figures.get("objective", math.nan) for step in recent]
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
            f"{step.figures['objective']:.6g} at {step.value:,}"
            if "objective" in step.figures
            else f"no policy at {step.value:,}"
            for step in self.steps[-_STEPS_OF_A_TREND:]
        ]
        trend = f" ({', '.join(shown)})" if shown else ""
        return f"the objective does not settle as {self._name} grows{trend}; {reason}"


def _figures(outcome: Solution | Infeasible | NoStationaryPolicy) -> dict[str, float]:
    if isinstance(outcome, Infeasible):
        return {f"attainable {metric}": rate for metric, rate in outcome.attainable.items()}
    if isinstance(outcome, NoStationaryPolicy):
        return {"not stationary": outcome.objective or 0.0}
    rates = {f"rate of {k}": outcome.rates[k] for k in (*outcome.budgets, *outcome.floors)}
    return {"objective": outcome.objective, **rates}


def _change(before: Mapping[str, float], after: Mapping[str, float]) -> float:
    if before.keys() != after.keys():
        return math.inf
    sizes = {name: max(abs(before[name]), abs(after[name])) or 1.0 for name in after}
    return max((abs(after[name] - before[name]) / sizes[name] for name in after), default=0.0)


def _ignores_the_state(mdp: MDP, metric: str) -> bool:
    """Say whether the metric is the same in every state, action by action."""
    amounts = layout_of(mdp).metrics[metric]
    some = np.zeros(len(mdp.actions))
    some[mdp.pair_action] = amounts
    return bool(np.allclose(amounts, some[mdp.pair_action], atol=0))
