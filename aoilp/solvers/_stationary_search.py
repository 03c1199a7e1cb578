"""The search for a stationary policy that attains a bounded long-run optimum.

The LP's optimum may split the time between recurrent classes in shares that no stationary
policy keeps. One does if the visits y never leave a class by an action that x does not use,
which an integer program can ask for: z marks the recurrent states.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from aoilp._runtime.arrays import Ints
from aoilp._runtime.tolerances import MIP_FEASIBILITY, MIP_NOISE
from aoilp.chains import Occupation
from aoilp.errors import NoStationaryPolicy
from aoilp.lp import Formulation, LinearProgram, Problem, Status, state_sums
from aoilp.mdp import Policy
from aoilp.solvers._recovery import policy_from

_MOST_VISITS = 1e4
_MOST_PAIRS_TO_SEARCH, _MOST_SECONDS = 1_000, 3.0


@dataclass(frozen=True)
class StationarySearch:
    """Seeks a policy whose rate exceeds ``optimum`` by at most ``tolerance`` times ``scale``."""

    problem: Problem
    optimum: float
    scale: float
    tolerance: float

    def run(self, choice: Ints) -> Policy:
        from aoilp.lp import solve_with_highs

        mdp = self.problem.mdp
        if mdp.n_pairs > _MOST_PAIRS_TO_SEARCH or self.problem.per:
            raise self.failure(proven=False)
        program = self._program()
        outcome = solve_with_highs(
            program,
            integer=np.arange(len(program.objective)) >= 2 * mdp.n_pairs,
            options={"mip_feasibility_tolerance": MIP_FEASIBILITY, "time_limit": _MOST_SECONDS},
        )
        if outcome.status is not Status.OPTIMAL:
            raise self.failure(proven=outcome.status is Status.NO_OPTIMUM)
        flows = np.where(outcome.variables > MIP_NOISE, outcome.variables, 0.0)[: 2 * mdp.n_pairs]
        return policy_from(mdp, choice, *map(Occupation.of_dense, np.split(flows, 2)))

    def failure(self, proven: bool) -> NoStationaryPolicy:
        objective = self.problem.sign * self.optimum
        verdict = (
            "no stationary policy attains it"
            if proven
            else "no stationary policy was found to attain it"
        )
        return NoStationaryPolicy(
            f"the long-run optimum under these bounds is {objective:.9g}, but {verdict}: it splits "
            "the time between separate recurrent classes. Use a discount near 1 instead",
            objective,
        )

    def _program(self) -> LinearProgram:
        problem, mdp = self.problem, self.problem.mdp
        formulation = Formulation(problem, multichain=True)
        dual, owners = formulation.program("dual"), state_sums(mdp)
        pairs, states = sparse.eye_array(mdp.n_pairs), sparse.eye_array(mdp.n_states)
        cost = formulation.pad(problem.cost) / self.scale
        blocks = [
            [dual.matrix, None],
            [sparse.csr_array(cost[None]), None],
            [sparse.hstack([owners, 0 * owners]), -states],  # x <= z
            [
                sparse.hstack([-_MOST_VISITS * pairs, pairs]),
                _MOST_VISITS * owners.T,
            ],  # y <= M (x + 1 - z)
        ]
        rhs = [
            dual.rhs,
            np.array([self.optimum / self.scale + self.tolerance / 2]),
            np.zeros(mdp.n_states),
            np.full(mdp.n_pairs, _MOST_VISITS),
        ]
        return LinearProgram(
            objective=np.append(cost, np.zeros(mdp.n_states)),
            matrix=sparse.block_array(blocks, format="csc"),
            rhs=np.concatenate(rhs),
            n_equalities=dual.n_equalities,
        )
