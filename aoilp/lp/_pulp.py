"""The PuLP back end, for PuLP 3 and 4."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pulp

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats
from aoilp.lp._backends import match_solver
from aoilp.lp._highs import ACCURATE
from aoilp.lp._program import LinearProgram, Outcome, Status

_STATUS = {
    "Optimal": Status.OPTIMAL,
    "Infeasible": Status.NO_OPTIMUM,
    "Unbounded": Status.NO_OPTIMUM,
    "TimeLimit": Status.STOPPED,
    "IterationLimit": Status.STOPPED,
}
_CBC = ("PULP_CBC_CMD", "COIN_CMD")
_CBC_OPTIONS = {"options": ["primalTolerance 1e-9", "dualTolerance 1e-9"]}
_OPTIONS: dict[str, dict[str, Any]] = {
    "HiGHS": {"solver": "ipm", **ACCURATE},
    **dict.fromkeys(_CBC, _CBC_OPTIONS),
}


def solver_name(solver: object) -> str:
    if solver is None:
        return "HiGHS"
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        installed = pulp.listSolvers(onlyAvailable=True)
    if str(solver).upper() == "CBC":
        solver = next((name for name in _CBC if name in installed), solver)
    return match_solver("pulp", solver, installed)


def solve(program: LinearProgram, solver: str) -> Outcome:
    # PuLP's solvers agree on the sign of the duals only when they minimise.
    sign = -1 if program.maximize else 1
    problem, variables, rows = translate(
        replace(program, objective=sign * program.objective, maximize=False)
    )
    options = dict(_OPTIONS.get(solver, {}))
    if math.isfinite(watch.remaining()):
        options["timeLimit"] = max(watch.remaining(), 0) + 1
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            engine = getattr(pulp, solver)(msg=False, mip=False, **options)
            result = watch.interruptibly(lambda: problem.solve(engine))
    except pulp.PulpError:
        return Outcome(Status.FAILED, solver)
    # PuLP 3 returns a number, and PuLP 4 an object.
    name = result.status.name if hasattr(result, "status") else pulp.LpStatus[result]
    status = _STATUS.get(name, Status.FAILED)
    if status is not Status.OPTIMAL:
        return Outcome(status, solver)
    point = np.array([variable.varValue or 0.0 for variable in variables])
    return Outcome(status, solver, point, sign * np.array([row.pi or 0.0 for row in rows]))


def translate(program: LinearProgram) -> tuple[Any, list[Any], list[Any]]:
    """Return the problem, its variables and its rows."""
    problem = pulp.LpProblem("aoilp", pulp.LpMaximize if program.maximize else pulp.LpMinimize)
    new_variable = getattr(problem, "add_variable", pulp.LpVariable)
    variables = [
        new_variable(f"z{column}", None if column < program.n_free else 0)
        for column in range(len(program.objective))
    ]
    problem.setObjective(weighted_sum(variables, program.objective))
    matrix, rows = program.matrix.tocsr(), []
    for number, rhs in enumerate(program.rhs.tolist()):
        if number % 4096 == 0:
            watch.checkpoint()
        entries = slice(matrix.indptr[number], matrix.indptr[number + 1])
        total = weighted_sum([variables[j] for j in matrix.indices[entries]], matrix.data[entries])
        row = total == rhs if number < program.n_equalities else total <= rhs
        stored = problem.addConstraint(row, f"r{number}")  # PuLP 4 keeps a copy, and returns it
        rows.append(row if stored is None else stored)
    return problem, variables, rows


def weighted_sum(variables: list[Any], weights: Floats) -> Any:
    expression = getattr(pulp.LpAffineExpression, "from_list", pulp.LpAffineExpression)
    return expression(list(zip(variables, weights.tolist(), strict=True)))


def values_of(variables: list[Any]) -> Floats | None:
    point = [variable.varValue for variable in variables]
    return None if set(point) == {None} else np.array([value or 0.0 for value in point])


def holds(problem: Any) -> bool:
    """Say whether the values meet the problem: PuLP sets them even when it is infeasible."""
    size = max(abs(variable.varValue or 0.0) for variable in problem.variables())
    return bool(problem.infeasibilityGap(mip=False) <= 1e-5 * max(size, 1.0))


def dual_sizes(rows: list[Any]) -> Floats | None:
    sizes = np.array([abs(row.pi or 0.0) for row in rows])
    return sizes if sizes.any() else None
