"""The CVXPY back end."""

import math
import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats
from aoilp._runtime.tolerances import FIRST_ORDER_ACCURACY, INTERIOR_POINT_ACCURACY
from aoilp.errors import SolverFailed
from aoilp.lp._backends import HIGHS_ALGORITHMS, LinearProgram, LPResult, LPStatus, match_solver
from aoilp.lp._highs import ACCURATE

_STATUS = {
    cp.OPTIMAL: LPStatus.OPTIMAL,
    cp.OPTIMAL_INACCURATE: LPStatus.OPTIMAL,  # the certificate checks the accuracy
    cp.INFEASIBLE: LPStatus.NO_OPTIMUM,
    cp.INFEASIBLE_INACCURATE: LPStatus.NO_OPTIMUM,
    cp.UNBOUNDED: LPStatus.NO_OPTIMUM,
    cp.UNBOUNDED_INACCURATE: LPStatus.NO_OPTIMUM,
    cp.USER_LIMIT: LPStatus.STOPPED,
}
# The options to try in turn, until one gives an optimum.
_ATTEMPTS: dict[str, list[dict[str, Any]]] = {
    "CLARABEL": [
        dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), INTERIOR_POINT_ACCURACY)
    ],
    "HIGHS": [{**options, **ACCURATE} for options in HIGHS_ALGORITHMS],
    "SCIPY": [{"method": "highs"}],
    "SCS": [{"eps": FIRST_ORDER_ACCURACY}],
    "OSQP": [
        {"eps_abs": FIRST_ORDER_ACCURACY, "eps_rel": FIRST_ORDER_ACCURACY, "max_iter": 200_000}
    ],
}
# What each solver calls its time limit. ECOS, CVXOPT and some others have none.
_TIME_LIMIT = {
    **dict.fromkeys(("CLARABEL", "HIGHS", "OSQP", "SCIPY", "QPALM"), "time_limit"),
    **dict.fromkeys(("GLOP", "PDLP"), "time_limit_sec"),
    **dict.fromkeys(("GUROBI", "COPT"), "TimeLimit"),
    **dict.fromkeys(("GLPK", "GLPK_MI"), "tm_lim"),
    "SCS": "time_limit_secs",
    "SCIP": "limits/time",
    "CBC": "maximumSeconds",
    "CPLEX": "timelimit",
    "MOSEK": "MSK_DPAR_OPTIMIZER_MAX_TIME",
}
# These take their options in a dictionary of this name.
_WITHIN = {
    "HIGHS": "highs_options",
    "SCIPY": "scipy_options",
    "SCIP": "scip_params",
    "CPLEX": "cplex_params",
    "MOSEK": "mosek_params",
}


def solver_name(solver: object) -> str:
    return match_solver("cvxpy", solver or "CLARABEL", cp.installed_solvers())


def solve(program: LinearProgram, solver: str) -> LPResult:
    for options in _ATTEMPTS.get(solver, [{}]):
        problem, variables, rows = translate(program)
        status = _run(problem, solver, dict(options))
        if status in (LPStatus.OPTIMAL, LPStatus.STOPPED):
            break
    if status is not LPStatus.OPTIMAL:
        return LPResult(status, solver)
    if any(block.dual_value is None for block in rows):
        raise SolverFailed(f"{solver} gives no dual values, which aoilp needs; use another solver")
    duals = _duals(rows) * (1 if program.maximize else -1)
    return LPResult(status, solver, np.asarray(variables.value), duals)


def _run(problem: Any, solver: str, options: dict[str, Any]) -> LPStatus:
    """Take CVXPY's steps one by one, so that no solver starts once the time is up."""
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            data, chain, inverse = watch.interruptibly(
                lambda: problem.get_problem_data(solver, solver_opts={})
            )
            if math.isfinite(watch.remaining()) and (name := _TIME_LIMIT.get(solver)):
                options[name] = watch.solver_seconds() * (1000 if name == "tm_lim" else 1)
            given = {_WITHIN[solver]: options} if solver in _WITHIN else options
            answer = watch.interruptibly(
                lambda: chain.solve_via_data(problem, data, solver_opts=given)
            )
            # A solver that blocked the interpreter may have stopped only at its time limit.
            watch.checkpoint()
            problem.unpack_results(answer, chain, inverse)
    except (cp.SolverError, ValueError):  # the latter for a status that CVXPY does not know
        return LPStatus.FAILED
    return _STATUS.get(problem.status, LPStatus.FAILED)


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
    problem = cp.Problem(sense(program.objective @ variables), constraints + signs)
    return problem, variables, constraints


def weighted_sum(variables: Any, weights: Floats) -> Any:
    return weights @ variables


def values_of(variables: Any) -> Floats | None:
    return None if variables.value is None else np.asarray(variables.value)


def holds(problem: Any) -> bool:
    """Say whether the variables hold a solution. CVXPY clears them when it finds no optimum."""
    return all(variable.value is not None for variable in problem.variables())


def dual_sizes(rows: list[Any]) -> Floats | None:
    return None if rows[0].dual_value is None else np.abs(_duals(rows))


def _duals(rows: list[Any]) -> Floats:
    return np.concatenate([np.ravel(block.dual_value) for block in rows])
