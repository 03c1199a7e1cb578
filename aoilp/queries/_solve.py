"""`solve`: the optimal policy of any model, with its proof."""

from collections.abc import Mapping
from typing import Any

from aoilp._runtime import watch
from aoilp.mdp import MDP
from aoilp.reductions import pose, solve_posed
from aoilp.solvers import Method, Solution


def solve(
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
    method: str = "auto",
    backend: str = "highs",
    solver: str | None = None,
    warm_start: bool = True,
    tolerance: float | None = None,
    time_limit: float | None = None,
    max_iterations: int = 1_000_000,
) -> Solution:
    """Return an optimal policy of ``mdp``, with a certificate.

    Args:
        mdp: An MDP, or a model. If its rules let an integer field grow without end, aoilp caps
            that field, and raises the cap until the result settles. The certificate is then about
            the result's ``mdp``, which has the result's ``caps``. If the model has an
            ``observation``, the result is the best controller that sees only that.
        discount: At least 0 and below 1; 0.99 unless one of the next three is set.
        average: Optimise the long-run mean.
        horizon: Optimise the expected sum over this many slots, discounted only if ``discount`` is
            given. The result's states are (slot, state), and rates are means over the horizon.
        total: Optimise the expected sum of a process that ends. Rates are then totals.
        minimize: The metric to minimise; ``cost`` by default.
        maximize: A metric to maximise instead.
        budgets: The greatest rate allowed for some metrics, as ``{metric: rate}``.
        floors: The least rate allowed for some metrics, in the same form.
        per: With ``average``, a metric such as the length of a step. The objective, the constraints
            and the rates are then ratios to it.
        method: ``auto``, ``dual``, ``primal``, ``opi`` or ``accelerated``.
        backend: For the LP methods: ``highs``, ``pulp`` or ``cvxpy``.
        solver: A solver within PuLP or CVXPY.
        warm_start: Give HiGHS the basis found by policy iteration. Other back ends take none.
        tolerance: The greatest relative gap of the certificate: 1e-8, or with hidden state 1e-3.
        time_limit: In seconds.
        max_iterations: The greatest number of evaluation steps for ``opi``.

    Raises:
        Infeasible: If no policy meets the constraints.
        SolverFailed: If the tolerance is not reached. Its ``best`` is the best policy found.
            Also if the optimum of a model without caps does not settle; ``best`` is then None.

    >>> import aoilp
    >>> best = aoilp.solve(aoilp.SharedQueue().build(), budgets={"expensive": 0.004})
    >>> round(best.objective, 4), round(best.prices["expensive"])
    (442.9112, 28509)
    """
    how = Method.checked(method, backend, solver, warm_start, tolerance, max_iterations)
    criterion = {"discount": discount, "average": average, "horizon": horizon, "total": total}
    goal = {"minimize": minimize, "maximize": maximize, "budgets": budgets, "floors": floors}
    with watch.limited(time_limit):
        return solve_posed(pose(mdp, "solve", how.kind, **criterion, per=per, **goal), how)
