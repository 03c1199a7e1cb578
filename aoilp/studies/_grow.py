"""Raising a model's cap until it no longer matters."""

import math
from collections.abc import Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from aoilp._runtime import checks, watch
from aoilp._runtime.tolerances import DEFAULT_GAP, GROWTH_SETTLED, GROWTH_SETTLED_PER_GAP
from aoilp.errors import (
    Infeasible,
    InvalidInput,
    ModelTooLarge,
    NoStationaryPolicy,
    SolverFailed,
    TimeLimitReached,
)
from aoilp.io import SOLVE_KEYS, with_known_metrics
from aoilp.mdp import MDP
from aoilp.models import Family
from aoilp.solvers import Solution, solve
from aoilp.studies._growth_history import History, Outcome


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
    tolerance = checks.fraction("tolerance", given.get("tolerance", DEFAULT_GAP))
    history = History(name, max(GROWTH_SETTLED, GROWTH_SETTLED_PER_GAP * tolerance))
    value: Any = int(first) if isinstance(first, int | np.integer) else float(first)
    with watch.limited(given.pop("time_limit", None)):
        while True:
            try:
                with watch.stage(partial("Solving at {} {:,}".format, name, value)):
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


def _outcome(mdp: MDP, options: Mapping[str, Any]) -> Outcome:
    """Too low a cap can itself be what rules a policy out."""
    try:
        return solve(mdp, **options)
    except (Infeasible, NoStationaryPolicy) as refusal:
        return refusal
