"""The PuLP back end, for PuLP 3 and 4."""

import math
import tempfile
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import psutil
import pulp

from aoilp._runtime import watch
from aoilp._runtime.arrays import Floats
from aoilp._runtime.tolerances import LP_FEASIBILITY, PULP_FEASIBILITY
from aoilp.errors import SolverFailed
from aoilp.lp._backends import HIGHS_ALGORITHMS, LinearProgram, LPResult, LPStatus, match_solver
from aoilp.lp._highs import ACCURATE

_STATUS = {
    "Optimal": LPStatus.OPTIMAL,
    "Infeasible": LPStatus.NO_OPTIMUM,
    "Unbounded": LPStatus.NO_OPTIMUM,
    "TimeLimit": LPStatus.STOPPED,
    "IterationLimit": LPStatus.STOPPED,
}
_CBC = ("PULP_CBC_CMD", "COIN_CMD")
_CBC_ACCURATE = [f"{side}Tolerance {LP_FEASIBILITY:g}" for side in ("primal", "dual")]
# The options to try in turn, until one gives an optimum.
_ATTEMPTS: dict[str, list[dict[str, Any]]] = {
    "HiGHS": [{**options, **ACCURATE} for options in HIGHS_ALGORITHMS],
    "GLPK_CMD": [{}, {"options": ["--nopresol", "--dual"]}],
    **{name: [{"options": _CBC_ACCURATE}, {"presolve": False}] for name in _CBC},
}


def solver_name(solver: object) -> str:
    if solver is None:
        return "HiGHS"
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        installed = pulp.listSolvers(onlyAvailable=True)
    if str(solver).upper() == "CBC":
        solver = next((name for name in _CBC if name in installed), solver)
    return match_solver("pulp", solver, installed)


def solve(program: LinearProgram, solver: str) -> LPResult:
    # PuLP's solvers agree on the sign of the duals only when they minimise.
    sign = -1 if program.maximize else 1
    minimised = replace(program, objective=sign * program.objective, maximize=False)
    outcome = _minimise(minimised, solver)
    if outcome.status is LPStatus.OPTIMAL and not len(outcome.duals):
        # PuLP reads no duals from GLPK or SCIP, so solve the dual LP to get them.
        second = _minimise(_dual_of(minimised), solver)
        if second.status is not LPStatus.OPTIMAL:
            return LPResult(second.status, solver)
        outcome = replace(outcome, duals=-second.variables)
    return replace(outcome, duals=sign * outcome.duals)


def _dual_of(program: LinearProgram) -> LinearProgram:
    """Return the dual of a minimisation, as a minimisation over the negated duals."""
    return LinearProgram(
        objective=program.rhs,
        matrix=-program.matrix.T,
        rhs=program.objective,
        n_equalities=program.n_free,
        n_free=program.n_equalities,
    )


def _minimise(program: LinearProgram, solver: str) -> LPResult:
    for options in _ATTEMPTS.get(solver, [{}]):
        problem, variables, rows = translate(program)
        status = _run(problem, solver, options)
        if status in (LPStatus.OPTIMAL, LPStatus.STOPPED):
            break
    if status is not LPStatus.OPTIMAL:
        return LPResult(status, solver)
    point = np.array([variable.varValue or 0.0 for variable in variables])
    duals = [row.pi or 0.0 for row in rows]
    # Missing duals are None or 0. True duals are all 0 only if the optimum is 0.
    has_duals = any(duals) or (rows[0].pi is not None and not program.objective @ point)
    return LPResult(status, solver, point, np.array(duals if has_duals else []))


def _run(problem: Any, solver: str, options: dict[str, Any]) -> LPStatus:
    if math.isfinite(watch.remaining()):
        options = {**options, "timeLimit": watch.solver_seconds()}
    with (
        tempfile.TemporaryDirectory(prefix="aoilp-", ignore_cleanup_errors=True) as folder,
        warnings.catch_warnings(action="ignore"),
    ):
        try:
            engine = getattr(pulp, solver)(msg=False, mip=False, **options)
            engine.tmpDir = folder
            result = watch.interruptibly(lambda: problem.solve(engine), lambda: _stop(folder))
        except (pulp.PulpError, AssertionError):  # the latter for a status that PuLP misreads
            return LPStatus.FAILED
        except OSError as error:
            raise SolverFailed(
                f"{solver} cannot be run through files in {tempfile.gettempdir()} "
                f"({error.strerror}); set TMPDIR to another folder, or use backend 'highs'"
            ) from None
    watch.checkpoint()  # PuLP calls it optimal when a solver stops at its time limit
    # PuLP 3 returns a number, and PuLP 4 an object.
    name = result.status.name if hasattr(result, "status") else pulp.LpStatus[result]
    return _STATUS.get(name, LPStatus.FAILED)


def _stop(folder: str) -> None:
    """End the solver's own process, if it has one: the child that works on files in ``folder``."""
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            if any(folder in word for word in child.cmdline()):
                child.kill()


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
    """Say whether the variables are feasible. PuLP sets them even if the LP is infeasible."""
    size = max(abs(variable.varValue or 0.0) for variable in problem.variables())
    return bool(problem.infeasibilityGap(mip=False) <= PULP_FEASIBILITY * max(size, 1.0))


def dual_sizes(rows: list[Any]) -> Floats | None:
    sizes = np.array([abs(row.pi or 0.0) for row in rows])
    return sizes if sizes.any() else None
