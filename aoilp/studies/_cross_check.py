"""Solving one problem independently by every method, with no warm starts."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoilp.errors import NoStationaryPolicy, SolverFailed, TimeLimitReached
from aoilp.lp import BACKENDS, METHODS, load_backend
from aoilp.problems import Problem
from aoilp.reductions import refusal_of, solve_posed
from aoilp.solvers import scale_of
from aoilp.studies._grow import method_in


@dataclass(frozen=True)
class Check:
    """One method's result. If the method failed, ``objective`` is None and ``failure`` says why."""

    method: str
    backend: str | None
    solver: str | None
    seconds: float
    objective: float | None = None
    disagreement: float | None = None
    failure: str | None = None


def cross_check(problem: Problem, options: Mapping[str, Any]) -> list[Check]:
    """Return each method's result, with its relative distance from the median of all."""
    runs, scale = [], 0.0
    for config in _configurations(problem, options):
        began, objective, failure = time.perf_counter(), None, None
        try:
            found = solve_posed(problem, method_in({**options, **config}))
            objective, scale = found.certificate.solver_objective, scale or scale_of(found)
        except (TimeLimitReached, NoStationaryPolicy):
            raise
        except SolverFailed as error:
            failure = str(error)
        runs.append((config, time.perf_counter() - began, objective, failure))

    median = float(np.median([run[2] for run in runs if run[2] is not None] or [0.0]))
    return [
        Check(
            method=config["method"],
            backend=config["backend"] if config["solver"] else None,
            solver=config["solver"],
            seconds=seconds,
            objective=objective,
            disagreement=None if objective is None else abs(objective - median) / scale,
            failure=failure,
        )
        for config, seconds, objective, failure in runs
    ]


def _configurations(problem: Problem, options: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    chosen = "backend" in options or "solver" in options
    backends = [options.get("backend", "highs")] if chosen else BACKENDS
    solvers = {name: load_backend(name).solver_name(options.get("solver")) for name in backends}
    # This one goes first, as it finds out quickly when the constraints are infeasible.
    yield {"method": "accelerated", "backend": "highs", "solver": None}
    if not refusal_of(problem, "opi"):
        yield {"method": "opi", "backend": "highs", "solver": None}
    for backend, solver in solvers.items():
        for method in METHODS:
            yield {"method": method, "backend": backend, "solver": solver, "warm_start": False}
