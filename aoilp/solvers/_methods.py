"""The methods for the core problem: a finite MDP, discounted or average, with constraints.

accelerated    policy iteration, with column generation for constraints (`_certified_solver`)
dual, primal   an LP solver on a back end (`LPSolver`)
opi            optimistic policy iteration (`_opi`)
auto           the first, and HiGHS where that helps

A cold start gives the solver only the LP. A warm start also gives HiGHS a simplex basis, made from
the policy that the accelerated method found.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from aoilp._runtime import checks, memory, watch
from aoilp._runtime.failures import suppress_solver_failure
from aoilp._runtime.tolerances import DEFAULT_GAP, LEAST_GAP, LP_RELAXATION
from aoilp.chains import LongRun, Values, chain_of
from aoilp.errors import (
    InvalidInput,
    ModelTooLarge,
    NoStationaryPolicy,
    SolverFailed,
    TimeLimitReached,
)
from aoilp.lp import BACKENDS, Basis, Formulation, LPResult, LPStatus, load_backend
from aoilp.mdp import MDP, layout_of, randomized_states
from aoilp.problems import Problem
from aoilp.solvers._certified_solver import CertifiedSolver
from aoilp.solvers._opi import OptimisticPolicyIteration
from aoilp.solvers._solution import Solution, occupation_in

_METHODS = ("auto", "dual", "primal", "opi", "accelerated")

# HiGHS's time goes into factoring the basis, which fills in on the states that the policy reaches.
_QUICK_ENTRIES, _QUICK_REACHED, _QUICK_PIVOTS = 1_000_000, 10_000, 100
# A cold LP with more entries than this can take hours, so `auto` needs a time limit to try it.
_COLD_ENTRIES = 500_000
_BYTES_PER_ENTRY = {"highs": 300, "cvxpy": 600, "pulp": 1000}


@dataclass(frozen=True)
class Method:
    """The arguments of `solve` that say how to solve. ``tolerance`` is None for the default."""

    name: str = "auto"
    backend: str = "highs"
    solver: str | None = None
    warm_start: bool = True
    tolerance: float | None = None
    max_iterations: int = 1_000_000

    @classmethod
    def checked(
        cls,
        method: object = "auto",
        backend: object = "highs",
        solver: str | None = None,
        warm_start: object = True,
        tolerance: object = None,
        max_iterations: object = 1_000_000,
    ) -> "Method":
        checked = cls(
            checks.one_of("method", method, _METHODS),
            checks.one_of("backend", backend, BACKENDS),
            solver,
            checks.switch("warm_start", warm_start),
            None if tolerance is None else checks.fraction("tolerance", tolerance),
            checks.integer("max_iterations", max_iterations),
        )
        if method in ("opi", "accelerated") and (backend != "highs" or solver is not None):
            raise InvalidInput(
                f"method {method!r} uses no backend or solver; choose method 'dual' or 'primal'"
            )
        return checked

    @property
    def gap(self) -> float:
        return self.tolerance or DEFAULT_GAP

    @property
    def kind(self) -> str:
        """One of "accelerated", "lp" and "opi". The first may still call HiGHS to finish."""
        if self.name in ("dual", "primal") or self.backend != "highs" or self.solver is not None:
            return "lp"
        return "opi" if self.name == "opi" else "accelerated"

    def within(self, share: float) -> "Method":
        """Return this method with a share of the tolerance."""
        return replace(self, tolerance=share * self.gap)


def solve_core(problem: Problem, method: Method) -> Solution:
    attempt = CertifiedSolver(problem, method.gap)
    try:
        if method.name == "opi":
            return _by_opi(attempt, method.max_iterations)
        if method.name == "accelerated":
            return attempt.accelerated()
        if method.kind == "accelerated" and method.warm_start:
            return _automatically(attempt)
        return _by_lp(attempt, method)
    except SolverFailed as error:
        error.best = error.best or attempt.best
        raise


def _by_lp(attempt: CertifiedSolver, method: Method) -> Solution:
    solver = load_backend(method.backend).solver_name(method.solver)
    lp = LPSolver("dual" if method.name == "auto" else method.name, method.backend, solver)
    require_memory(attempt.problem.mdp, method.backend)
    if method.warm_start and method.backend == "highs":
        # HiGHS may lose all accuracy in factoring the basis.
        with suppress_solver_failure(NoStationaryPolicy):
            return lp.warm(attempt, attempt.accelerated())
    return lp.cold(attempt)


def _automatically(attempt: CertifiedSolver) -> Solution:
    """Run the accelerated method, and HiGHS if that fails or randomises in too many states."""
    entries, lp = attempt.problem.mdp.transitions.nnz, LPSolver("dual", "highs", "HiGHS")
    try:
        known = attempt.accelerated()
    except (TimeLimitReached, NoStationaryPolicy):
        raise
    except SolverFailed:
        is_affordable = entries <= _COLD_ENTRIES or watch.remaining() < math.inf
        if is_affordable and attempt.tolerance >= LEAST_GAP:
            with suppress(ModelTooLarge), suppress_solver_failure(NoStationaryPolicy):
                require_memory(attempt.problem.mdp, "highs")
                return lp.cold(attempt)
        raise
    randomized = len(randomized_states(known.policy)) if known.binding else 0
    is_wanted = randomized > len(known.binding) and entries <= _QUICK_ENTRIES
    if is_wanted and len(occupation_in(known).pairs) <= _QUICK_REACHED:
        with suppress_solver_failure(NoStationaryPolicy):
            vertex = lp.warm(attempt, known, _QUICK_PIVOTS)
            return known if attempt.has_refined else vertex
    return known


def _by_opi(attempt: CertifiedSolver, max_iterations: int) -> Solution:
    problem, discount = attempt.problem, attempt.problem.discount
    opi = OptimisticPolicyIteration(
        problem.mdp, problem.cost, discount, attempt.tolerance, max_iterations
    )
    totals = opi.run()[1]
    objective = layout_of(problem.mdp).from_start(totals)
    rate = (1 - discount) * objective
    return replace(attempt.from_values(Values(rate, totals - objective), rate), method="opi")


def require_memory(mdp: MDP, backend: str) -> None:
    need = _BYTES_PER_ENTRY[backend] * (mdp.transitions.nnz + mdp.n_pairs)
    if need > 1e8 and need > (free := memory.available()):
        raise ModelTooLarge(
            f"an LP of {mdp.n_states:,} states would need about {memory.describe(need)}, but "
            f"{memory.describe(free)} is available; use method 'accelerated' or a smaller model"
        )


@dataclass(frozen=True)
class LPSolver:
    method: str
    backend: str
    solver: str

    def cold(self, solve: CertifiedSolver) -> Solution:
        formulation = _formulate(solve.problem)
        outcome = self._solve(formulation)
        if outcome.status is not LPStatus.OPTIMAL and solve.problem.is_priced:
            solve.accelerated()  # names the cause if the problem has no optimum
            formulation = _formulate(_relaxed(solve.problem))
            outcome = self._solve(formulation)
        return self._finish(solve, formulation, outcome)

    def warm(
        self, solve: CertifiedSolver, known: Solution, most_pivots: int = 2**31 - 1
    ) -> Solution:
        from aoilp.lp import solve_with_highs

        watch.checkpoint("Solving the LP from the basis of that policy")
        for problem in (solve.problem, _relaxed(solve.problem)):
            formulation = _formulate(problem)
            outcome = solve_with_highs(
                formulation.program(self.method),
                basis=self._basis(formulation, solve, known),
                options={"simplex_iteration_limit": most_pivots},
            )
            if outcome.status in (LPStatus.OPTIMAL, LPStatus.STOPPED) or not problem.constraints:
                break
        return replace(self._finish(solve, formulation, outcome), warm_started=True)

    def _solve(self, formulation: Formulation) -> LPResult:
        watch.checkpoint(f"Solving the {self.method} LP with {self.solver}")
        return load_backend(self.backend).solve(formulation.program(self.method), self.solver)

    def _basis(self, formulation: Formulation, solve: CertifiedSolver, known: Solution) -> Basis:
        mdp, choice = solve.problem.mdp, solve.iteration.choice
        anchors = np.zeros(int(formulation.is_average), dtype=int)
        if formulation.is_multichain:
            chain = chain_of(mdp, choice, everywhere=True)
            anchors = chain.states[LongRun(chain.matrix).anchors]
        # Each constraint with a nonzero price (Lagrange multiplier) brings one more pair into the
        # basis. These are the most used pairs outside the deterministic policy.
        flow = occupation_in(known)
        others = flow.only((choice[mdp.pair_state[flow.pairs]] != flow.pairs) & (flow.weights > 0))
        priced = np.flatnonzero(solve.multipliers)[: len(others.pairs)]
        extra = others.pairs[np.argsort(-others.weights)[: len(priced)]]
        tight = np.isin(np.arange(len(solve.multipliers)), priced)
        return formulation.basis(self.method, choice, anchors, extra, tight)

    def _finish(
        self, solve: CertifiedSolver, formulation: Formulation, outcome: LPResult
    ) -> Solution:
        if outcome.status is not LPStatus.OPTIMAL:
            watch.checkpoint()
            raise SolverFailed(
                f"{self.solver} found no optimum of the {self.method} LP (its status: "
                f"{outcome.status.value}); use another solver, or method 'auto'"
            )
        return replace(
            solve.from_point(formulation.read(self.method, outcome)),
            method=self.method,
            backend=self.backend,
            solver=self.solver,
            pivots=outcome.pivots,
        )


def _formulate(problem: Problem) -> Formulation:
    return Formulation(problem, everywhere=not problem.is_priced, rescale=True)


def _relaxed(problem: Problem) -> Problem:
    """Relax the constraints slightly, since a solver may reject an LP that is barely feasible."""
    scaled = zip(problem.constraints, problem.scales, strict=True)
    relaxed = (replace(c, level=c.level + c.sign * LP_RELAXATION * scale) for c, scale in scaled)
    return replace(problem, constraints=tuple(relaxed))
