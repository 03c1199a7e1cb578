"""The HiGHS back end, through highspy. It is the only one that can start from a basis."""

from typing import Any

import highspy
import numpy as np

from aoilp._runtime import watch
from aoilp._runtime.tolerances import LP_FEASIBILITY, LP_SMALLEST_ENTRY
from aoilp.errors import InvalidInput, SolverFailed
from aoilp.lp._backends import Basis, LinearProgram, LPResult, LPStatus

_NAME = "HiGHS"
_Model = highspy.HighsModelStatus
_STATUS = {
    _Model.kOptimal: LPStatus.OPTIMAL,
    _Model.kInfeasible: LPStatus.NO_OPTIMUM,
    _Model.kUnbounded: LPStatus.NO_OPTIMUM,
    _Model.kUnboundedOrInfeasible: LPStatus.NO_OPTIMUM,
    _Model.kTimeLimit: LPStatus.STOPPED,
    _Model.kIterationLimit: LPStatus.STOPPED,
    _Model.kSolutionLimit: LPStatus.STOPPED,
    _Model.kInterrupt: LPStatus.STOPPED,
}
ACCURATE: dict[str, Any] = {
    "primal_feasibility_tolerance": LP_FEASIBILITY,
    "dual_feasibility_tolerance": LP_FEASIBILITY,
    "small_matrix_value": LP_SMALLEST_ENTRY,
}
_FROM_BASIS = {
    # Exact steepest-edge weights would cost one solve for each row before the first pivot.
    "simplex_dual_edge_weight_strategy": 1,
    # With the default pivot threshold, rounding errors multiply along a chain of rising ages.
    "factor_pivot_threshold": 0.5,
}
# Below this many entries a solve ends before anyone could interrupt it.
_BRIEF = 5_000


def solver_name(solver: object) -> str:
    if solver is not None and str(solver).lower() != "highs":
        raise InvalidInput(f"solver {solver!r} needs backend 'pulp' or 'cvxpy', not 'highs'")
    return _NAME


def solve(program: LinearProgram, solver: str) -> LPResult:
    return solve_with_highs(program)


def solve_with_highs(
    program: LinearProgram, basis: Basis | None = None, options: dict[str, Any] | None = None
) -> LPResult:
    options = options or {}
    highs = translate(program)
    is_brief = program.matrix.nnz < _BRIEF
    if basis is not None:
        highs.setBasis(_translate_basis(program, basis))
        _run(highs, {**_FROM_BASIS, "simplex_iteration_limit": 0}, is_brief)
        if highs.getModelStatus() != _Model.kIterationLimit:
            return _read(highs)
        if not _factored_well(highs):
            return LPResult(LPStatus.FAILED, _NAME)
        options = {"simplex_iteration_limit": highspy.kHighsIInf, **options}
    elif not is_brief:
        options = {"solver": "ipm", **options}
    _run(highs, options, is_brief)
    has_failed = _STATUS.get(highs.getModelStatus()) not in (LPStatus.OPTIMAL, LPStatus.STOPPED)
    if has_failed and basis is None:
        # Presolve can call a badly scaled LP infeasible.
        highs.clearSolver()
        _run(highs, {"presolve": "off"}, is_brief)
    return _read(highs)


def translate(program: LinearProgram) -> Any:
    highs = highspy.Highs()
    for name, value in {"output_flag": False, **ACCURATE}.items():
        highs.setOptionValue(name, value)
    matrix = program.matrix.tocsc()
    n_rows, n_columns = matrix.shape
    lower, row_lower = np.zeros(n_columns), program.rhs.copy()
    lower[: program.n_free] = row_lower[program.n_equalities :] = -np.inf
    sense = highspy.ObjSense.kMaximize if program.maximize else highspy.ObjSense.kMinimize
    status = highs.passModel(
        *(n_columns, n_rows, matrix.nnz, int(highspy.MatrixFormat.kColwise), int(sense), 0.0),
        *(program.objective, lower, np.full(n_columns, np.inf), row_lower, program.rhs),
        *(matrix.indptr, matrix.indices, matrix.data),
        np.zeros(n_columns, dtype=np.int32),
    )
    if status == highspy.HighsStatus.kError:
        raise SolverFailed(
            "HiGHS refused the LP, whose numbers span too wide a range; use method 'accelerated'"
        )
    return highs


def _translate_basis(program: LinearProgram, basis: Basis) -> Any:
    kinds = highspy.HighsBasisStatus
    columns = np.full(len(basis.columns), kinds.kLower)
    rows = np.full(len(basis.rows), kinds.kUpper)
    columns[: program.n_free] = kinds.kZero
    columns[basis.columns] = rows[basis.rows] = kinds.kBasic
    translated = highspy.HighsBasis()
    translated.col_status, translated.row_status = columns.tolist(), rows.tolist()
    # HiGHS factors a basis marked as alien one extra time, to check its rank.
    translated.valid, translated.alien = True, False
    return translated


def _factored_well(highs: Any) -> bool:
    """Check that the factors did not overflow, since a pivot would then crash the process."""
    solution = highs.getSolution()
    return bool(np.all(np.abs(np.concatenate([solution.col_value, solution.row_dual])) < 1e20))


def _run(highs: Any, options: dict[str, Any], is_brief: bool) -> None:
    for name, value in options.items():
        highs.setOptionValue(name, value)
    if is_brief:
        highs.run()
        return
    highs.HandleUserInterrupt = True

    def run_in_a_thread() -> None:
        try:
            highs.run()
        finally:  # on Windows, a thread that ends before the scheduler can deadlock
            highspy.Highs.resetGlobalScheduler(False)

    watch.interruptibly(run_in_a_thread, highs.cancelSolve)
    # The handler refers back to the solver, which would outlive the solve with all its memory.
    highs.HandleUserInterrupt = False


def _read(highs: Any) -> LPResult:
    status = _STATUS.get(highs.getModelStatus(), LPStatus.FAILED)
    if status is not LPStatus.OPTIMAL:
        return LPResult(status, _NAME)
    solution = highs.getSolution()
    pivots = int(highs.getInfo().simplex_iteration_count)
    variables, duals = np.array(solution.col_value), np.array(solution.row_dual)
    return LPResult(status, _NAME, variables, duals, pivots)
