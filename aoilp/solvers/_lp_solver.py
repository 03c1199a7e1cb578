"""The methods ``dual`` and ``primal``: solving an LP on a back end.

A cold start gives the solver only the LP. A warm start also gives HiGHS a simplex basis, made from
the policy that the accelerated method found.
"""

from dataclasses import dataclass, replace

import numpy as np

from aoilp._runtime import memory, watch
from aoilp._runtime.tolerances import LP_RELAXATION
from aoilp.chains import LongRun, chain_of
from aoilp.errors import ModelTooLarge, SolverFailed
from aoilp.lp import Basis, Formulation, LPResult, LPStatus, load_backend
from aoilp.mdp import MDP
from aoilp.problems import Problem
from aoilp.solvers._certified_solver import CertifiedSolver
from aoilp.solvers._solution import Solution, occupation_in

_BYTES_PER_ENTRY = {"highs": 300, "cvxpy": 600, "pulp": 1000}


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
