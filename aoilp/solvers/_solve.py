"""`solve`: checking the request, and choosing how to meet it."""

from collections.abc import Mapping
from dataclasses import replace

from aoilp._runtime import checks, watch
from aoilp.chains import Values
from aoilp.errors import InvalidInput, SolverFailed, TimeLimitReached
from aoilp.lp import BACKENDS, Problem, load_backend, pose
from aoilp.mdp import MDP, layout_of
from aoilp.solvers._by_lp import LPSolver, require_memory
from aoilp.solvers._opi import OptimisticPolicyIteration
from aoilp.solvers._run import Run
from aoilp.solvers._solution import Solution

METHODS = ("auto", "dual", "primal", "opi", "accelerated")

# HiGHS's time goes into factoring the basis, which fills in on the states that the policy reaches.
_QUICK_STATES = 250_000
_QUICK_REACHED = 2_000
_QUICK_REACHED_IF_SPARSE = 10_000
_QUICK_PIVOTS = 100


def solve(
    mdp: MDP,
    discount: float | None = None,
    *,
    average: bool = False,
    minimize: str | None = None,
    maximize: str | None = None,
    budgets: Mapping[str, float] | None = None,
    floors: Mapping[str, float] | None = None,
    method: str = "auto",
    backend: str = "highs",
    solver: str | None = None,
    warm_start: bool = True,
    tolerance: float = 1e-8,
    time_limit: float | None = None,
    max_iterations: int = 1_000_000,
) -> Solution:
    """Return an optimal stationary policy of ``mdp``, with a certificate.

    Args:
        discount: At least 0 and below 1; 0.99 unless ``average`` is set.
        average: Optimise the long-run mean.
        minimize: The metric to minimise; ``cost`` by default.
        maximize: A metric to maximise instead.
        budgets: Upper bounds on the rates of metrics.
        floors: Lower bounds on the rates of metrics.
        method: ``auto``, ``dual``, ``primal``, ``opi`` or ``accelerated``.
        backend: For the LP methods: ``highs``, ``pulp`` or ``cvxpy``.
        solver: A solver within PuLP or CVXPY.
        warm_start: Give HiGHS the basis found by policy iteration. Other back ends take none.
        tolerance: The greatest relative gap of the certificate.
        time_limit: In seconds.
        max_iterations: The limit on the evaluation steps of ``opi``.

    Raises:
        Infeasible: If no policy meets the bounds.
        SolverFailed: If the tolerance is not reached.

    >>> import aoilp
    >>> best = aoilp.solve(aoilp.SharedQueue().build(), budgets={"expensive": 0.004})
    >>> round(best.objective, 4), round(best.prices["expensive"])
    (442.9112, 28509)
    """
    return solve_problem(
        pose(mdp, discount, average, minimize, maximize, budgets, floors),
        method=method,
        backend=backend,
        solver=solver,
        warm_start=warm_start,
        tolerance=tolerance,
        time_limit=time_limit,
        max_iterations=max_iterations,
    )


def solve_problem(
    problem: Problem,
    *,
    method: str = "auto",
    backend: str = "highs",
    solver: str | None = None,
    warm_start: bool = True,
    tolerance: float = 1e-8,
    time_limit: float | None = None,
    max_iterations: int = 1_000_000,
) -> Solution:
    checks.one_of("method", method, METHODS)
    checks.one_of("backend", backend, BACKENDS)
    is_warm = checks.switch("warm_start", warm_start) and backend == "highs"
    max_iterations = checks.whole("max_iterations", max_iterations)
    run = Run(problem, checks.fraction("tolerance", tolerance))

    with watch.limited(time_limit):
        if method in ("opi", "accelerated"):
            if backend != "highs" or solver is not None:
                raise InvalidInput(
                    f"method {method!r} uses no backend or solver; choose method 'dual' or 'primal'"
                )
            return _by_opi(run, max_iterations) if method == "opi" else run.accelerated()
        name = load_backend(backend).solver_name(solver)
        lp = LPSolver("dual" if method == "auto" else method, backend, name)
        if method == "auto" and is_warm:
            return _automatically(run, lp)
        require_memory(problem.mdp, backend)
        if is_warm:
            known = run.accelerated()
            if solution := _if_warm_start_works(run, lp, known):
                return solution
        return lp.cold(run)


def _automatically(run: Run, lp: LPSolver) -> Solution:
    known, mdp = run.accelerated(), run.problem.mdp
    is_sparse = mdp.transitions.nnz <= 4 * mdp.n_pairs
    most_reached = _QUICK_REACHED_IF_SPARSE if is_sparse else _QUICK_REACHED
    if (
        mdp.n_states > _QUICK_STATES
        or run.optimizer.is_wide
        or len(known._occupation().pairs) > most_reached
    ):
        return known
    solution = _if_warm_start_works(run, lp, known, most_pivots=_QUICK_PIVOTS)
    return solution if solution and not run.has_refined else known


def _if_warm_start_works(run: Run, lp: LPSolver, known: Solution, **limits: int) -> Solution | None:
    """HiGHS can lose all accuracy in factoring a basis. The result then says what ran instead."""
    try:
        return lp.warm(run, known, **limits)
    except TimeLimitReached:
        raise
    except SolverFailed:
        return None


def _by_opi(run: Run, max_iterations: int) -> Solution:
    problem, discount = run.problem, run.problem.discount
    if problem.bounds or discount == 1:
        raise InvalidInput(
            "method 'opi' solves discounted problems without budgets or floors; use method 'auto'"
        )
    opi = OptimisticPolicyIteration(
        problem.mdp, problem.cost, discount, run.tolerance, max_iterations
    )
    totals = opi.run()[1]
    objective = layout_of(problem.mdp).from_start(totals)
    rate = (1 - discount) * objective
    return replace(run.from_values(Values(rate, totals - objective), rate), method="opi")
