"""Handing an LP to the user as a CVXPY or PuLP problem, and taking the solution back."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aoilp._runtime import checks
from aoilp._runtime.tolerances import OCCUPATION_NOISE
from aoilp.errors import InvalidInput
from aoilp.lp import METHODS, Formulation, load_backend
from aoilp.mdp import MDP, Policy, metric_of
from aoilp.problems import Problem
from aoilp.reductions import chain_for, finite_problem, pose
from aoilp.solvers import require_memory


class LiveLP:
    """An LP to change and solve as you like. Made by `formulate`.

    Variables are a CVXPY vector or a list of PuLP variables, and None in the LP that lacks them.

    Attributes:
        mdp: The MDP whose pairs and states the variables belong to.
        problem: The ``cvxpy.Problem`` or ``pulp.LpProblem``, whose optimum is the objective.
        occupation: In the dual LP, the occupation measure: a variable for each pair. They sum to 1.
            With ``per``, that metric's weighted sum is 1 instead. In a total, they are the expected
            numbers of uses.
        values: In the primal LP, a variable for each state: its value, or under the average
            criterion its bias. The objective weights only the start, so they are not determined
            in the states that the optimal policy never visits.
        gain: In the primal LP under the average criterion, one variable, or in a multichain MDP
            one for each state.
        multipliers: In the primal LP, a Lagrange multiplier for each budget and then each floor.
    """

    def __init__(self, _problem: Problem, _method: str, _backend: str) -> None:
        self._posed, self._library = _problem, load_backend(_backend)
        mdp = _problem.mdp
        program = Formulation(_problem, unit_mass=_method == "dual").program(_method)
        self.mdp = mdp
        self.problem, self._variables, self._rows = self._library.translate(program)
        self.occupation = self.values = self.gain = self.multipliers = None
        if _method == "dual":
            self.occupation = self._variables[: mdp.n_pairs]
            return
        self.values = self._variables[: mdp.n_states]
        if _problem.criterion.is_average:
            self.gain = self._variables[mdp.n_states : program.n_free]
        if _problem.constraints:
            self.multipliers = self._variables[program.n_free :]

    def rate(self, metric: str) -> Any:
        """Return a metric's rate as an expression in the dual LP's variables."""
        if self.occupation is None:
            raise InvalidInput("rates are expressions of the dual LP; formulate with method='dual'")
        return self._library.weighted_sum(self.occupation, metric_of(self._posed.mdp, metric))

    def policy(self, noise: float = OCCUPATION_NOISE[0]) -> Policy:
        """Return the policy of the latest solution. In the primal LP, it comes from the duals.

        It has no certificate, since the problem may have changed; pass it to `evaluate`. Occupation
        below ``noise`` is ignored. A state with no occupation takes the action of the unconstrained
        optimum, or in a total, the action that ends the process soonest.
        """
        if self.occupation is None:
            point = self._library.dual_sizes(self._rows)
        else:
            point = self._library.values_of(self._variables)
        if point is None or not self._library.holds(self.problem):
            raise InvalidInput(
                "there is no solution to read; solve the problem first (the primal LP with a "
                "solver that gives dual values), or relax it if the solver found no optimum"
            )
        point = point / (point[: self.mdp.n_pairs].sum() or 1.0)
        point = np.where(point > checks.finite("noise", noise, least=0), point, 0.0)
        return chain_for(self._posed).policy_at(point)

    def __repr__(self) -> str:
        method = "primal" if self.occupation is None else "dual"
        return f"<LiveLP: the {method} LP of {self._posed.mdp.n_states:,} states>"


def formulate(
    mdp: MDP | Any,
    discount: float | None = None,
    *,
    average: bool = False,
    horizon: int | None = None,
    total: bool = False,
    minimize: str | None = None,
    maximize: str | None = None,
    budgets: Mapping[str, float] | None = None,
    floors: Mapping[str, float] | None = None,
    per: str | None = None,
    method: str = "dual",
    backend: str = "cvxpy",
) -> LiveLP:
    """Return the ``dual`` or ``primal`` LP of a problem, in ``cvxpy`` or ``pulp``.

    A model may stand in place of the MDP. If its rules have no cap, it gets the caps at which the
    optimum settles, and a warning names them.
    """
    checks.one_of("method", method, METHODS)
    checks.one_of("backend", backend, ("cvxpy", "pulp"))
    criterion = {"discount": discount, "average": average, "horizon": horizon, "total": total}
    goal = {"minimize": minimize, "maximize": maximize, "budgets": budgets, "floors": floors}
    problem = finite_problem(pose(mdp, "formulate", **criterion, per=per, **goal))
    require_memory(problem.mdp, backend)
    return LiveLP(problem, method, backend)
