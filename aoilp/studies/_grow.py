"""Raising the caps in a model's rules until they no longer matter."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from aoilp._runtime import checks, watch
from aoilp.errors import InvalidInput
from aoilp.io import SOLVE_KEYS, with_known_metrics
from aoilp.models import Blueprint, Built, Family
from aoilp.problems import Problem
from aoilp.reductions import PROBLEM_KEYS, criterion_in, first_build, pose, size_of, solve_posed
from aoilp.solvers import Method, Solution

METHOD_KEYS = ("method", "backend", "solver", "warm_start", "tolerance", "max_iterations")


def grow(
    model: Any,
    parameter: str | None = None,
    discount: float | None = None,
    *,
    memory_limit: float | str | None = None,
    **options: Any,
) -> Solution:
    """Solve at rising caps, until the objective and the constrained rates settle.

    The solution's ``caps`` and ``growth`` say how far the caps rose. Settling is evidence that the
    caps no longer matter, not a proof. If they may still matter, ``cap_warning`` says why.

    Args:
        model: A model object or class. Each cap starts at the value that it has in the model.
        parameter: The one cap to raise, such as ``"max_age"``. By default aoilp finds the
            parameters that are caps, and raises each that matters.
        memory_limit: As for `build`.
        options: As for `solve`. A ``time_limit`` covers all the solves together.

    Raises:
        SolverFailed: If the result does not settle.
        Infeasible: If no policy meets the constraints, however high the caps.
    """
    for name in options:
        checks.one_of("option", name, [key for key in SOLVE_KEYS if key != "grow"])
    options |= {"discount": discount, "grow": True if parameter is None else parameter}
    with watch.limited(options.get("time_limit")):
        if parameter is None:
            blueprint = Blueprint.of(model, memory_limit)
        else:
            blueprint = Blueprint.in_family(Family(model), {}, memory_limit)
        return solve_posed(posed(built_as_asked(blueprint, options), options), method_in(options))


def built_as_asked(blueprint: Blueprint, options: Mapping[str, Any]) -> Built:
    """Build a model at its initial caps. ``options`` are the keys of a scenario's [solve]."""
    criterion = criterion_in(options)
    if not isinstance(named := options.get("grow"), bool | None):
        name = checks.as_known("parameter", named, blueprint.parameters)
        if not size_of(first := blueprint.parameters[name]):
            raise InvalidInput(f"{name} is {first!r}; to grow it, begin at a number above 0")
        blueprint = replace(blueprint, named_caps=(name,))
    return first_build(replace(blueprint, grows=bool(named)), criterion)


def posed(built: Built, options: Mapping[str, Any], *work: str) -> Problem:
    """Pose the problem in a scenario's [solve], whose metrics may be spelt loosely."""
    given = {key: options[key] for key in PROBLEM_KEYS if key in options}
    return pose(built, *work, **with_known_metrics(given, built.mdp))


def method_in(options: Mapping[str, Any]) -> Method:
    return Method.checked(**{k: options[k] for k in METHOD_KEYS if options.get(k) is not None})
