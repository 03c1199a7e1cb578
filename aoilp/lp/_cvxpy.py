"""The CVXPY back end."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats
from aoilp.lp._backends import match_solver
from aoilp.lp._highs import ACCURATE
from aoilp.lp._program import LinearProgram, Outcome, Status

_STATUS = {
    cp.OPTIMAL: Status.OPTIMAL,
    cp.OPTIMAL_INACCURATE: Status.OPTIMAL,  # the certificate is the judge
    cp.INFEASIBLE: Status.NO_OPTIMUM,
    cp.INFEASIBLE_INACCURATE: Status.NO_OPTIMUM,
    cp.UNBOUNDED: Status.NO_OPTIMUM,
    cp.UNBOUNDED_INACCURATE: Status.NO_OPTIMUM,
    cp.USER_LIMIT: Status.STOPPED,
}
_OPTIONS: dict[str, dict[str, Any]] = {
    "CLARABEL": {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11},
    "HIGHS": {"highs_options": {"solver": "ipm", **ACCURATE}},
    "SCS": {"eps": 1e-8},
    "OSQP": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 200_000},
}


def solver_name(solver: object) -> str:
    return match_solver("cvxpy", solver or "CLARABEL", cp.installed_solvers())


def solve(program: LinearProgram, solver: str) -> Outcome:
    problem, variables, rows = translate(program)
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            watch.interruptibly(lambda: problem.solve(solver=solver, **_OPTIONS.get(solver, {})))
    except (cp.SolverError, ValueError):  # the latter for a status that CVXPY does not know
        return Outcome(Status.FAILED, solver)
    status = _STATUS.get(problem.status, Status.FAILED)
    if status is not Status.OPTIMAL:
        return Outcome(status, solver)
    duals = _duals(rows) * (1 if program.maximize else -1)
    return Outcome(status, solver, np.asarray(variables.value), duals)


def translate(program: LinearProgram) -> tuple[Any, Any, list[Any]]:
    """Return the problem, its vector of variables and its blocks of rows."""
    size, split = len(program.objective), program.n_equalities
    variables = cp.Variable(size, nonneg=program.n_free == 0)
    matrix = program.matrix.tocsr()
    constraints = []
    if split:
        constraints.append(matrix[:split] @ variables == program.rhs[:split])
    if split < len(program.rhs):
        constraints.append(matrix[split:] @ variables <= program.rhs[split:])
    signs = [variables[program.n_free :] >= 0] if 0 < program.n_free < size else []
    sense = cp.Maximize if program.maximize else cp.Minimize
    return (
        cp.Problem(sense(program.objective @ variables), constraints + signs),
        variables,
        constraints,
    )


def weighted_sum(variables: Any, weights: Floats) -> Any:
    return weights @ variables


def values_of(variables: Any) -> Floats | None:
    return None if variables.value is None else np.asarray(variables.value)


def holds(problem: Any) -> bool:
    """Say whether there are values: CVXPY clears them when it finds no optimum."""
    return all(variable.value is not None for variable in problem.variables())


def dual_sizes(rows: list[Any]) -> Floats | None:
    return None if rows[0].dual_value is None else np.abs(_duals(rows))


def _duals(rows: list[Any]) -> Floats:
    return np.concatenate([np.ravel(block.dual_value) for block in rows])
